"""Bases for continuous coordinates, and ready Hamiltonians."""

from tnflow.models.bases import FourierBasis, OscillatorBasis, SineBasis
from tnflow.models.molecules import henon_heiles, pyrazine
from tnflow.models.spins import heisenberg, ising

__all__ = [
    "FourierBasis",
    "OscillatorBasis",
    "SineBasis",
    "heisenberg",
    "henon_heiles",
    "ising",
    "pyrazine",
]
