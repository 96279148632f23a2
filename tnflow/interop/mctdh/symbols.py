"""Read an entry of a Hamiltonian table, such as ``q^2*dq`` or ``pulse*cos[w]``, with its labels."""

import cmath
import re
from typing import NamedTuple

from tnflow.interop.mctdh.expressions import NAME, NUMBER, tokens
from tnflow.interop.mctdh.functions import FUNCTIONS, Factor
from tnflow.interop.mctdh.offdiagonal import OPERATORS
from tnflow.interop.mctdh.parameters import Definitions, Parameters
from tnflow.interop.mctdh.text import Line

# Real entries have up to six factors. Labels made of labels could double that at each level.
MAX_FACTORS = 100
# Real labels name a function, and at most one other label.
MAX_LABEL_DEPTH = 50

_FACTOR = re.compile(
    rf"\s*+(?P<sign>[-+]?)\s*+(?P<name>{NUMBER.pattern}(?!{NAME})|{NAME})\s*+"
    r"(?:\[(?P<arguments>(?:[^][]++|\[[^][]*+\])*+)\]\s*+)?"
    rf"(?:\^\s*+(?P<power>[-+]?(?:{NUMBER.pattern}(?!{NAME})|{NAME})|\([^()]*+\))\s*+)?"
    r"(?P<end>\*|$)"
)
_STATES = re.compile(r"([SZ])([0-9]{1,9})&([0-9]{1,9})", re.IGNORECASE)
_LEGENDRE = re.compile(r"legth:([0-9]{1,3})|(asleg:|aslegth:)([0-9]{1,3})_([0-9]{1,3})")
_FROM_FILE = re.compile(r"(\w++)\s*+\{")
# Blanks that do not part two arguments. A sign with a blank only before it begins an argument.
_INNER_BLANK = re.compile(r" ?([*/^,]) ?|([\[(+-]) | ([])])| ([+-]) ")


class Product(NamedTuple):
    """A number times `factors` in their order, over the mass of the mode to a power."""

    scalar: complex = 1.0
    factors: tuple[Factor, ...] = ()
    masses: int = 0


_BUILTINS = FUNCTIONS | OPERATORS
_DERIVATIVES = {
    "p": Product(-1j, (Factor("dq"),)),
    "ke": Product(-0.5, (Factor("dq", (), 2.0),), 1),
}


class Symbols:
    """The meaning of each name in an entry. A label is read only when an entry uses it."""

    def __init__(self, labels: Definitions, parameters: Parameters) -> None:
        self.labels, self.parameters = labels, parameters
        self._read: dict[str, Product] = {}
        self._refusals: dict[str, str] = {}

    def is_used(self, label: str) -> bool:
        """Tell whether any entry so far has used a label."""
        return label in self._read

    def product(self, text: str, line: Line, depth: int = 0) -> Product:
        """Return the meaning of an entry."""
        tokens(text, line)  # for its limit on the length
        if source := _FROM_FILE.match(text):
            raise line.error(source[1], "takes a fitted or tabulated surface: not supported")
        scalar, factors, masses, at = complex(1), list[Factor](), 0, 0
        while True:
            found = _FACTOR.match(text, at)
            if found is None:
                raise line.error(text, "is not a product of operators, such as q^2*dq")
            part = self._named(found["name"], found["arguments"], line, depth)
            if found["power"]:
                part = _raised(part, self.parameters.real(found["power"], line), text, line)
            scalar *= -part.scalar if found["sign"] == "-" else part.scalar
            factors += part.factors
            masses, at = masses + part.masses, found.end()
            if len(factors) > MAX_FACTORS:
                raise line.error(text, f"has more than the limit of {MAX_FACTORS} factors")
            if not cmath.isfinite(scalar):
                raise line.error(text, "has no finite value")
            if not found["end"]:
                return Product(scalar if scalar.imag else scalar.real, tuple(factors), masses)

    def _named(self, name: str, arguments: str | None, line: Line, depth: int) -> Product:
        key = name if name in _BUILTINS else name.lower()
        if arguments is None:
            if name in self.labels.entries:
                return self._label(name, depth)
            if states := _STATES.fullmatch(name):
                kind, row, column = states.groups()
                return Product(1.0, (Factor(kind.upper(), (int(row), int(column))),))
            if legendre := _LEGENDRE.fullmatch(key):
                return Product(1.0, (_legendre(legendre, line),))
            # A parameter called Q or P is that parameter, but one called q cannot hide q.
            is_exact = name in ("KE", "p") or (
                name in _BUILTINS and None not in _BUILTINS[name].defaults
            )
            if NUMBER.fullmatch(name) or (name in self.parameters and not is_exact):
                return Product(self.parameters.value(name, line))
            if key in _DERIVATIVES:
                return _DERIVATIVES[key]
        if key not in _BUILTINS or key.endswith(":"):
            raise line.error(name, "is neither a supported operator nor a defined label")
        factor = Factor(key, self._arguments(name, key, arguments or "", line))
        return Product(-1j if key == "cap" else 1.0, (factor,))

    def _label(self, name: str, depth: int) -> Product:
        if name in self._refusals:  # or each of many named operators would parse it again
            raise ValueError(self._refusals[name])
        if name not in self._read:
            self.labels.require_unique(name)
            line = self.labels.entries[name]
            if depth > MAX_LABEL_DEPTH:
                raise line.error(
                    name, f"refers to itself, or through more than {MAX_LABEL_DEPTH} labels"
                )
            try:
                self._read[name] = self.product(line.text, line, depth + 1)
            except ValueError as error:
                self._refusals[name] = str(error)
                raise
        return self._read[name]

    def _arguments(self, name: str, key: str, text: str, line: Line) -> tuple[float, ...]:
        joined = _INNER_BLANK.sub(lambda found: found[0].strip(), " ".join(text.split()))
        given, defaults = self.parameters.reals(joined.split(), line), _BUILTINS[key].defaults
        rest = [value for value in defaults[len(given) :] if value is not None]
        if len(given) + len(rest) != len(defaults):
            least, most = defaults.count(None), len(defaults)
            raise line.error(name, f"takes from {least} to {most} arguments, not {len(given)}")
        values = (*given, *rest)
        if key == "cap" and (abs(values[3]) != 1 or values[2] < 0):
            raise line.error(name, "takes a start, a strength, an order from 0, and 1 or -1")
        return values


def _legendre(name: re.Match[str], line: Line) -> Factor:
    degree, order = int(name[1] or name[3]), int(name[4] or 0)
    if order > degree:
        raise line.error(name[0], "has an order above its degree")
    return Factor(name[2] or "aslegth:", (degree, order))


def _raised(base: Product, power: float, text: str, line: Line) -> Product:
    """Return a power: pointwise of functions, exact of a derivative, and otherwise repeated."""
    scalar, factors, masses = base
    if power != 1 and any(factor.name == "ngauss" for factor in factors):
        raise line.error(text, "may or may not raise the norm of ngauss; use a product, or gauss")
    are_functions = all(factor.name in FUNCTIONS for factor in factors)
    if are_functions:
        is_plain = [factor.power for factor in factors] in ([], [1])
        is_possible = power % 1 == 0 or (is_plain and not scalar.imag and scalar.real > 0)
    else:
        is_possible = power % 1 == 0 and 0 <= power <= MAX_FACTORS
    if not is_possible:
        raise line.error(text, f"cannot take the power {power:g}")
    if are_functions or [factor.name for factor in factors] == ["dq"]:
        factors = tuple(factor._replace(power=factor.power * power) for factor in factors if power)
    else:
        factors *= int(power)
    try:
        return Product(scalar**power, factors, masses * int(power))
    except ArithmeticError:
        raise line.error(text, "has no finite value") from None
