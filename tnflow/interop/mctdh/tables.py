"""Read a Hamiltonian section into a sum of products, in which like terms are already added."""

import cmath
import dataclasses
import re
from collections.abc import Container, Iterator
from typing import NamedTuple

from tnflow.interop.mctdh.functions import Factor
from tnflow.interop.mctdh.sections import Section
from tnflow.interop.mctdh.symbols import Symbols
from tnflow.interop.mctdh.text import Line, whole_number

_NUMBERED = re.compile(r"([0-9]++(?:\s*+&\s*+[0-9]++)*+)(?:\s++(?![*^])(.*))?")
_CONTINUED = "&&&"
# These tell MCTDH how to store an operator.
_IGNORED = {"usediag", "nodiag"}


class Entry(NamedTuple):
    """An operator on one mode, and the place where it is first used."""

    mode: str
    factors: tuple[Factor, ...]
    text: str
    line: Line


@dataclasses.dataclass
class Table:
    """An operator, before any basis is known.

    Attributes
    ----------
    terms : dict
        The coefficient of each product, which is a sorted tuple of places in `entries`.
    """

    header: Line
    modes: list[str] = dataclasses.field(default_factory=list)
    entries: list[Entry] = dataclasses.field(default_factory=list)
    terms: dict[tuple[int, ...], complex] = dataclasses.field(default_factory=dict)

    def without(self, modes: Container[str]) -> "Table":
        """Return the terms that act on none of `modes`."""
        kept = [place for place, entry in enumerate(self.entries) if entry.mode not in modes]
        if len(kept) == len(self.entries):
            return self
        moved = {old: new for new, old in enumerate(kept)}
        terms = {
            tuple(moved[place] for place in product): coefficient
            for product, coefficient in self.terms.items()
            if all(place in moved for place in product)
        }
        return Table(self.header, self.modes, [self.entries[place] for place in kept], terms)


class TableReader:
    """Reads the rows of one section. An entry is parsed once, however often it recurs."""

    def __init__(self, section: Section, symbols: Symbols) -> None:
        self.table, self._symbols = Table(section.header), symbols
        self._places: dict[tuple[str, tuple[Factor, ...]], int] = {}
        self._numbered: dict[str, tuple[int | None, str]] = {}
        self._meanings: dict[tuple[int, str], tuple[complex, tuple[int, ...]]] = {}
        self._declared: set[str] = set()
        for line, cells in _rows(section.lines):
            if cells[0].lower() == "modes":
                self._declare(cells[1:], line)
            elif len(cells) > 1 or "|" in line.text:
                self._add_row(cells, line)
            elif line.text.lower() not in _IGNORED:
                raise line.error(line.text, "is neither a term nor a supported keyword")
        if not self.table.terms:
            raise section.header.error(section.header.text, "has no terms")

    def add_term(self, mode: str, text: str, line: Line) -> None:
        """Add the operator `text` on one mode, with the coefficient 1."""
        self._add(*self._meaning(mode, text, line), line)

    def _declare(self, modes: list[str], line: Line) -> None:
        if self.table.terms:
            raise line.error("modes", "must come before the first term")
        for mode in modes:
            if len(mode.split()) != 1 or mode in self._declared:
                raise line.error(mode, "is not a new mode label")
            self._declared.add(mode)
        self.table.modes += modes

    def _add_row(self, cells: list[str], line: Line) -> None:
        if not self.table.modes:
            raise line.error(cells[0], "comes before the line 'modes | ...' that names the columns")
        if not cells[0]:
            raise line.error(line.text, "has no coefficient; to leave a term out, begin with #")
        coefficient = self._symbols.parameters.value(cells[0], line)
        product: list[int] = []
        taken, is_table = set[int](), True
        for place, cell in enumerate(cells[1:], 1):
            if cell == "1":
                continue
            column, text = self._numbered.get(cell) or self._split(cell, line)
            if column is None and not is_table:
                raise line.error(cell, "needs a column number, as the entry before it has one")
            is_table, column = column is None, column or place
            if column in taken:
                raise line.error(cell, f"is a second entry in column {column}; join them with *")
            taken.add(column)
            scalar, places = self._meanings.get((column, text)) or self._read(column, text, line)
            coefficient *= scalar
            product += places
        self._add(coefficient, tuple(sorted(product)), line)

    def _add(self, coefficient: complex, product: tuple[int, ...], line: Line) -> None:
        total = self.table.terms[product] = self.table.terms.get(product, 0.0) + coefficient
        if not cmath.isfinite(total):
            raise line.error(line.text, "has a coefficient that is too large for floats")

    def _split(self, cell: str, line: Line) -> tuple[int | None, str]:
        """Return the column that a cell names, if it does, and its operator."""
        found = _NUMBERED.fullmatch(cell)
        if not cell or (found and not found[2]):
            raise line.error(f"|{cell}", "lacks an operator; the identity is 1")
        if found and "&" in found[1]:
            self._symbols.product(found[2], line)  # a surface is refused by its own name
            raise line.error(cell, "is a function of several modes: not supported")
        column = whole_number(found[1], line, "a column") if found else None
        self._numbered[cell] = column, found[2] if found else cell
        return self._numbered[cell]

    def _read(self, column: int, text: str, line: Line) -> tuple[complex, tuple[int, ...]]:
        modes = self.table.modes
        if column > len(modes):
            raise line.error(
                f"|{column} {text}",
                f"is in column {column}, but the 'modes' line names only {len(modes)} modes",
            )
        self._meanings[column, text] = self._meaning(modes[column - 1], text, line)
        return self._meanings[column, text]

    def _meaning(self, mode: str, text: str, line: Line) -> tuple[complex, tuple[int, ...]]:
        """Return the number in an entry, and its place in the table unless it is the identity."""
        scalar, factors, masses = self._symbols.product(text, line)
        try:
            scalar /= self._symbols.parameters.mass(mode) ** masses if masses else 1
        except ArithmeticError:
            raise line.error(text, f"has no finite value with the mass of {mode}") from None
        if not factors:
            return scalar, ()
        place = self._places.setdefault((mode, factors), len(self._places))
        if place == len(self.table.entries):
            self.table.entries.append(Entry(mode, factors, text, line))
        return scalar, (place,)


def _rows(lines: list[Line]) -> Iterator[tuple[Line, list[str]]]:
    """Yield the cells of each row, which ``&&&`` continues at its end or on the next line."""
    first, cells, is_open = None, list[str](), False
    for line in lines:
        text = line.text.removeprefix(_CONTINUED).removesuffix(_CONTINUED).rstrip("| \t")
        if first is not None and (is_open or line.text.startswith(_CONTINUED)):
            text = text.lstrip().removeprefix("|")
            cells += map(str.strip, text.split("|") if text else ())
        else:
            if first is not None:
                yield first, cells
            first, cells = line, [*map(str.strip, text.split("|"))]
        is_open = line.text.endswith(_CONTINUED)
    if first is not None:
        if is_open:
            raise first.error(_CONTINUED, "has no line to continue on")
        yield first, cells
