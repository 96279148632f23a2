"""Bases for continuous coordinates, the matrices of sites, and ready Hamiltonians."""

from tnflow.models.arrangement import arrange
from tnflow.models.bases import FourierBasis, HermiteBasis, OscillatorBasis, SineBasis
from tnflow.models.chains import heisenberg, hubbard, ising
from tnflow.models.molecules import henon_heiles, pyrazine
from tnflow.models.sites import boson, electron, fermion, spin

__all__ = [
    "FourierBasis",
    "HermiteBasis",
    "OscillatorBasis",
    "SineBasis",
    "arrange",
    "boson",
    "electron",
    "fermion",
    "heisenberg",
    "henon_heiles",
    "hubbard",
    "ising",
    "pyrazine",
    "spin",
]
