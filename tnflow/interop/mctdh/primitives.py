"""The basis of each mode: from the primitive basis section, or from the caller."""

import math
import numbers
import re
from collections.abc import Mapping
from typing import Any

from tnflow.interop.mctdh.budget import Budget
from tnflow.interop.mctdh.parameters import Parameters
from tnflow.interop.mctdh.sections import Section
from tnflow.interop.mctdh.tables import Table
from tnflow.interop.mctdh.text import Line, refusing, whole_number, words
from tnflow.models.bases import Basis, FourierBasis, HermiteBasis, SineBasis
from tnflow.runtime.checks import as_count

# An electronic mode has no more than its number of states.
Primitive = Basis | int

# The options of each kind of grid. The first is the default.
_OPTIONS = {
    "ho": ("", "xi-xf"),
    "sin": ("short", "long"),
    "fft": ("linear", "periodic", "s-periodic"),
    "exp": ("linear", "periodic", "s-periodic"),
}
_ANGLE = re.compile(r"(s-)?2pi(?:/([1-9][0-9]{0,8}))?", re.IGNORECASE)


def size_of(primitive: Primitive) -> int:
    """Return the number of basis states."""
    return primitive if isinstance(primitive, int) else primitive.size


def is_time(mode: str, bases: Mapping[str, Any]) -> bool:
    """Tell whether a column holds functions of time."""
    return mode.lower() == "time" and mode not in bases


def checked_bases(bases: Any) -> dict[str, Primitive]:
    """Return the caller's argument `bases`."""
    if not isinstance(bases, Mapping | None):
        raise TypeError("bases must be a dictionary {mode: basis or number of states}")
    for mode, basis in (bases or {}).items():
        if not isinstance(basis, Basis | numbers.Integral):
            raise TypeError(
                f"bases[{mode!r}] must be a basis from tn.models or a number of states, "
                f"not {type(basis).__name__}"
            )
    return {
        mode: basis if isinstance(basis, Basis) else as_count(basis, f"bases[{mode!r}]")
        for mode, basis in (bases or {}).items()
    }


def bases_for_tables(tables: list[Table], given: dict[str, Primitive]) -> dict[str, Primitive]:
    """Return the bases of an operator file. A number means a Hermite grid, if there is a q."""
    header = tables[0].header
    if not given:
        raise header.error(
            header.text, "has no bases; read the .inp file, or pass bases={mode: basis, ...}"
        )
    _require_modes(given, {mode for table in tables for mode in table.modes}, header)
    coordinates = {
        entry.mode
        for table in tables
        for entry in table.entries
        if entry.factors[0].name not in ("S", "Z")
    }
    return {
        mode: HermiteBasis(basis) if isinstance(basis, int) and mode in coordinates else basis
        for mode, basis in given.items()
    }


def read_bases(
    section: Section, parameters: Parameters, given: dict[str, Primitive], budget: Budget
) -> dict[str, Primitive]:
    """Return the bases of an input file. A `given` basis replaces one, and a number its size."""
    bases: dict[str, Primitive] = {}
    for line in section.lines:
        mode, *rest = words(line.text) or [""]
        if mode in bases:
            raise line.error(mode, "has a basis already")
        if isinstance(chosen := given.get(mode), Basis):
            bases[mode] = chosen
            continue
        if len(rest) < 2:
            raise line.error(line.text, "is not of the form: mode, kind of basis, size")
        kind = rest[0].lower()
        if kind != "el" and kind not in _OPTIONS:
            raise line.error(rest[0], "is not a supported basis; those are HO, sin, FFT, exp, el")
        size = chosen or whole_number(rest[1], line, "a size")
        budget.matrices(size, rest[1], line)
        if kind == "el" and rest[2:]:
            raise line.error(rest[2], "is not a supported option of an electronic basis")
        bases[mode] = size if kind == "el" else _grid(mode, kind, size, rest[2:], line, parameters)
    if not bases:
        raise section.header.error(section.header.text, "names no modes")
    _require_modes(given, set(bases), section.header)
    return bases


def _require_modes(given: dict[str, Primitive], modes: set[str], header: Line) -> None:
    for mode in given:
        if mode not in modes:
            raise header.error(str(mode), "is in bases=, but is not a mode of the file")


def _grid(
    mode: str, kind: str, size: int, rest: list[str], line: Line, parameters: Parameters
) -> Basis:
    option, *others = [w.lower() for w in rest if w.lower() in _OPTIONS[kind]] or _OPTIONS[kind][:1]
    if others:
        raise line.error(others[0], f"cannot be combined with {option}")
    rest = [word for word in rest if word.lower() != option]
    if kind in ("fft", "exp") and len(rest) == 1 and (angle := _ANGLE.fullmatch(rest[0])):
        values = [0.0, 2 * math.pi / int(angle[2] or 1)]
        option = "s-periodic" if angle[1] or option == "s-periodic" else "periodic"
    else:
        for word in rest:
            if word.replace("-", "").isalpha() and word.lstrip("-") not in parameters:
                raise line.error(word, "is neither a supported option nor a defined parameter")
        values = parameters.reals(rest, line)
    if not option:
        if len(values) not in (2, 3) or min(values[1:]) <= 0:
            raise line.error(line.text, "needs a centre, a positive frequency and a positive mass")
        if len(values) == 2 and parameters.mass(mode) != 1:
            line.warn("HO", f"has no mass, so it takes 1 and not mass_{mode}")
    elif len(values) != 2 or values[0] >= values[1] or size == 1:
        raise line.error(line.text, "needs two or more points, and its two ends in rising order")
    with refusing(line, line.text, "gives no grid"):
        if not option:
            centre, frequency, mass = [*values, 1.0][:3]
            return HermiteBasis(size, centre=centre, frequency=frequency, mass=mass)
        return _between(size, *values, option=option)


def _between(size: int, first: float, last: float, *, option: str) -> Basis:
    """Return a grid from its ends: its outer points, or else the walls or the period."""
    step = (last - first) / (size - 1)
    if option == "xi-xf":
        frequency = (2 * HermiteBasis(size).grid[-1].item() / (last - first)) ** 2
        return HermiteBasis(size, centre=(first + last) / 2, frequency=frequency)
    if option in _OPTIONS["sin"]:
        return SineBasis(size, (first - step, last + step) if option == "short" else (first, last))
    shift = (last - first) / size / 2 if option == "s-periodic" else 0.0
    return FourierBasis(size, (first + shift, last + (step if option == "linear" else shift)))
