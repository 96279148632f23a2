"""Named definitions, and the values of parameters."""

import math
import re
from collections.abc import Collection, Iterable, Iterator

from tnflow.interop.mctdh.expressions import NAME, NUMBER, evaluate, split_unit, tokens
from tnflow.interop.mctdh.text import Line
from tnflow.interop.mctdh.units import in_atomic_units, is_unit

_DEFINED = re.compile(rf"(?<![^\s;])({NAME})\s*+=")
_CONSTANTS = {"I": 1j, "PI": math.pi, "Pi": math.pi, "pi": math.pi}
_MASS = "mass_"


class Definitions:
    """The entries ``name = text`` of several sources. The first entry for a name holds.

    Attributes
    ----------
    entries : dict
        For each name, its line, cut down to the text after the equals sign.
    """

    def __init__(self, sources: Iterable[list[Line]]) -> None:
        self.entries: dict[str, Line] = {}
        self._rivals: dict[str, list[Line]] = {}
        for lines in sources:
            new: dict[str, Line] = {}
            for name, line in _assignments(lines):
                if name not in self.entries and new.setdefault(name, line).text != line.text:
                    self._rivals.setdefault(name, []).append(line)
            self.entries |= new

    def require_unique(self, name: str) -> None:
        """Refuse a name that one source defines in two ways, since either could be meant."""
        if name in self._rivals:
            first = self.entries[name].number
            raise self._rivals[name][0].error(name, f"was defined differently at line {first}")


def _assignments(lines: list[Line]) -> Iterator[tuple[str, Line]]:
    for line in lines:
        before, *parts = _DEFINED.split(line.text)
        if before:
            raise line.error(before.strip(), "is not a definition of the form name = value")
        for name, text in zip(parts[::2], parts[1::2]):
            if NUMBER.fullmatch(name):
                raise line.error(name, "is a number, and cannot be defined")
            yield _canonical(name), Line(line.file, line.number, " ".join(text.strip(" ;").split()))


def _canonical(name: str) -> str:
    """Return a name with its keyword part, if it has one, in lower case."""
    return _MASS + name[len(_MASS) :] if name[: len(_MASS)].lower() == _MASS else name


class Parameters:
    """The values of ``name = expression, unit`` in atomic units.

    They may come in any order. As in MCTDH, all but the first definition of a name are ignored.
    """

    def __init__(self, sources: Iterable[list[Line]]) -> None:
        self._definitions = Definitions(sources)
        self._definitions.entries.pop("PI", None)  # MCTDH has defined it before any file
        self._values: dict[str, complex] = {}
        self._used: set[str] = set()
        for name in self._definitions.entries:
            self._resolve(name)

    def __contains__(self, name: str) -> bool:
        return _canonical(name) in self._values or name in _CONSTANTS

    def value(self, text: str, line: Line) -> complex:
        """Return the value of ``expression`` or of ``expression, unit``."""
        if text in self._values:
            return self._lookup(text, line)
        expression, unit = split_unit(text)
        value = evaluate(expression.strip(), line, self._lookup)
        return value if unit is None else in_atomic_units(value, unit, line)

    def real(self, text: str, line: Line) -> float:
        """Return a `value` that must be real."""
        value = self.value(text, line)
        if value.imag:
            raise line.error(text, "must be a real number")
        return value.real

    def reals(self, words: Iterable[str], line: Line) -> list[float]:
        """Return the values of words such as ``1.0``, ``0.2,ev`` and ``a,b``."""
        quantities: list[str] = []
        for word in words:
            for place, part in enumerate(word.removesuffix(",").split(",")):
                if place and self._is_unit_after(quantities[-1], part, line):
                    quantities[-1] += f",{part}"
                else:
                    quantities.append(part)
        return [self.real(quantity, line) for quantity in quantities]

    def mass(self, mode: str) -> float:
        """Return the mass in the kinetic energy of a mode."""
        line = self._definitions.entries.get(_MASS + mode)
        if line is None:
            return 1.0
        mass = self.real(_MASS + mode, line)
        if not mass:
            raise line.error(_MASS + mode, "is zero")
        return mass

    def warn_of_idle(self, modes: Collection[str]) -> None:
        """Point out unused parameters that only their case keeps from having an effect."""
        entries = self._definitions.entries
        in_use = {name.lower(): name for name in sorted(self._used)}
        masses = (_MASS + mode for mode in modes)
        unset = {name.lower(): name for name in masses if name not in entries}
        for name, line in entries.items():
            if name in self._used or (name.startswith(_MASS) and name[len(_MASS) :] in modes):
                continue
            meant = in_use.get(name.lower())
            # Within one file, names that differ in case are meant to differ.
            if meant and entries[meant].file == line.file:
                meant = None
            if meant := meant or unset.get(name.lower()):
                line.warn(name, f"has no effect, since names keep their case; is {meant} meant?")

    def _is_unit_after(self, before: str, word: str, line: Line) -> bool:
        """Tell whether a word after a comma is the unit of what stands `before` it."""
        if not is_unit(word) or word not in self:
            return is_unit(word)
        follows_number = bool(NUMBER.fullmatch(before.lstrip("+-")))
        taken = "unit" if follows_number else "parameter"
        line.warn(word, f"is both a unit and a parameter; after {before} it is read as the {taken}")
        return follows_number

    def _lookup(self, name: str, line: Line) -> complex:
        key = _canonical(name)
        if key in self._values:
            self._used.add(key)
            return self._values[key]
        if name not in _CONSTANTS:
            raise line.error(name, "is not a defined parameter")
        return _CONSTANTS[name]

    def _resolve(self, wanted: str) -> None:
        """Evaluate a parameter after those that it uses, without recursion: chains may be long."""
        entries, stack, waiting = self._definitions.entries, [wanted], set[str]()
        while stack:
            name = stack[-1]
            line = entries[name]
            if name in self._values or name in waiting:
                if name not in self._values:
                    self._values[name] = self.value(line.text, line)
                stack.pop()
                continue
            waiting.add(name)
            used = [*tokens(split_unit(line.text)[0], line), ""]
            for other, following in zip(map(_canonical, used), used[1:]):
                if other in entries and other not in self._values and following not in ("[", "("):
                    if other in waiting:
                        raise line.error(other, "is defined in terms of itself")
                    stack.append(other)
