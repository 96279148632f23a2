"""The units of MCTDH, with its own values of the constants, so that its results are reproduced."""

import math

from tnflow.interop.mctdh.text import Line

FEMTOSECOND = 41.34137333656
_EV, _WAVE_NUMBER, _ANGSTROM = 1 / 27.21138386, 1 / 219474.63137, 1 / 0.52917720859

# Each in atomic units.
_SIZES = {
    "au": 1.0,
    "mh": 1e-3,
    "ev": _EV,
    "mev": _EV / 1000,
    "cm-1": _WAVE_NUMBER,
    "kcal/mol": 1 / 627.503,
    "kj/mol": 1 / 2625.5,
    "kelvin": 1 / 315777,
    "aj": _EV / 0.1602177,
    "invev": 1 / _EV,
    "debye": 0.39343,
    "amu": 1822.88848325,
    "p-mass": 1836.15267247,
    "h-mass": 1837.15264409,
    "d-mass": 3671.482934845,
    "angst": _ANGSTROM,
    "pm": _ANGSTROM / 100,
    "nm": _ANGSTROM * 10,
    "angst-1": 1 / _ANGSTROM,
    "pm-1": 100 / _ANGSTROM,
    "nm-1": 0.1 / _ANGSTROM,
    "deg": math.pi / 180,
    "fs": FEMTOSECOND,
    "ps": FEMTOSECOND * 1000,
    "invfs": 1 / FEMTOSECOND,
}
_WAVELENGTH = "nmwl"


def is_unit(word: str) -> bool:
    """Tell whether `word` names a unit."""
    return word.lower() in _SIZES or word.lower() == _WAVELENGTH


def in_atomic_units(value: complex, unit: str, line: Line) -> complex:
    """Convert `value`. A wavelength in nm becomes the energy of its photon."""
    if not is_unit(unit):
        raise line.error(unit, "is not a supported unit")
    if unit.lower() != _WAVELENGTH:
        converted = value * _SIZES[unit.lower()]
    else:
        converted = 1e7 / value * _WAVE_NUMBER if value else math.inf
    if not math.isfinite(converted.real + converted.imag):
        raise line.error(unit, f"gives {value} no finite value in atomic units")
    return converted
