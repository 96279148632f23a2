"""Evaluate arithmetic, by recursive descent over floats. No text is ever run as code."""

import cmath
import math
import re
from collections.abc import Callable

from tnflow.interop.mctdh.text import Line

# MCTDH itself reads 240 characters of a line, and has no parentheses.
MAX_LENGTH = 10_000
# Brackets, signs and powers inside each other. Each level takes up to six of Python's 1000 frames.
MAX_NESTING = 100

NAME = r"[\w.&@$%~?':]++"  # a name may begin with a digit
NUMBER = re.compile(r"(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[edED][-+]?[0-9]++)?+")
_SIGNED_NUMBER = re.compile(rf"[-+]?{NUMBER.pattern}")
_TOKEN = re.compile(rf"{NUMBER.pattern}(?!{NAME})|{NAME}|\S")
_NAME = re.compile(NAME)
_LEADING_SIGN = re.compile(r"(?<=\s)[-+]\S")
_CLOSING = {"(": ")", "[": "]"}
_FUNCTIONS: dict[str, Callable[..., float]] = {
    "abs": abs,
    "int": lambda x: float(math.trunc(x)),
    **{
        name: getattr(math, name)
        for name in "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh".split()  # noqa: SIM905
    },
}
_FUNCTIONS_OF_TWO: dict[str, Callable[..., float]] = {"atan2": math.atan2, "min": min, "max": max}

Lookup = Callable[[str, Line], complex]


def evaluate(text: str, line: Line, lookup: Lookup) -> complex:
    """Return the finite value of `text`, as a float if it is real."""
    try:
        if len(text) <= MAX_LENGTH and _SIGNED_NUMBER.fullmatch(text):
            value: complex = _number(text)
        else:
            value = _Parser(text, line, lookup).whole()
    except ArithmeticError:
        value = math.inf
    if not cmath.isfinite(value):
        raise line.error(text, "has no finite value")
    return value if value.imag else value.real


def tokens(text: str, line: Line) -> list[str]:
    """Split `text` into numbers, names and single signs."""
    if len(text) > MAX_LENGTH:
        raise line.error(
            text, f"is longer than the limit of {MAX_LENGTH:,} characters for an expression"
        )
    return _TOKEN.findall(text)


def split_unit(text: str) -> tuple[str, str | None]:
    """Part ``expression, unit``. A comma in brackets belongs to the expression."""
    comma = text.find(",", max(map(text.rfind, _CLOSING.values())) + 1)
    return (text, None) if comma < 0 else (text[:comma], text[comma + 1 :].strip())


def _number(word: str) -> float:
    return float(word.lower().replace("d", "e"))


class _Parser:
    def __init__(self, text: str, line: Line, lookup: Lookup) -> None:
        self._text, self._line, self._lookup = text, line, lookup
        self._ahead = ["", *reversed(tokens(text, line))]
        # In MAX[a -b], the sign with a blank only before it begins the second argument.
        starts = [token.start() for token in _TOKEN.finditer(text)]
        self._is_leading = [False, *(bool(_LEADING_SIGN.match(text, at)) for at in starts[::-1])]
        self._depth = 0

    def whole(self) -> complex:
        value = self._sum()
        self._expect("")
        return value

    def _sum(self, *, in_list: bool = False) -> complex:
        value = self._product()
        while self._ahead[-1] in ("+", "-"):
            if in_list and self._is_leading[len(self._ahead) - 1]:
                break
            value = value + self._product() if self._ahead.pop() == "+" else value - self._product()
        return value

    def _product(self) -> complex:
        value = self._power()
        while self._ahead[-1] in ("*", "/"):
            value = value * self._power() if self._ahead.pop() == "*" else value / self._power()
        return value

    def _power(self, *, is_exponent: bool = False) -> complex:
        """Read signs and powers. As in MCTDH, a^b^c is (a^b)^c, so an exponent has no power."""
        if self._depth > MAX_NESTING:
            raise self._line.error(self._text, f"is nested deeper than the limit of {MAX_NESTING}")
        self._depth += 1
        if self._ahead[-1] in ("+", "-"):
            sign, value = self._ahead.pop(), self._power(is_exponent=is_exponent)
            value = value if sign == "+" else -value
        else:
            value = self._atom()
            while self._ahead[-1] == "^" and not is_exponent:
                self._ahead.pop()
                base, exponent = value, self._power(is_exponent=True)
                value = base**exponent
                if value.imag and not (base.imag or exponent.imag):
                    raise self._line.error(self._text, "takes a root of a negative number")
        self._depth -= 1
        if not cmath.isfinite(value):
            raise OverflowError
        return value

    def _atom(self) -> complex:
        token = self._ahead.pop()
        if token in _CLOSING:
            value = self._sum()
            self._expect(_CLOSING[token])
            return value
        if NUMBER.fullmatch(token):
            return _number(token)
        if not _NAME.fullmatch(token):
            raise self._unexpected(token)
        if self._ahead[-1] not in _CLOSING:
            return self._lookup(token, self._line)
        function = _FUNCTIONS.get(token.lower()) or _FUNCTIONS_OF_TWO.get(token.lower())
        if function is None:
            raise self._line.error(token, "is not a supported function of a number")
        arguments = [self._atom()] if token.lower() in _FUNCTIONS else self._pair(token)
        try:
            return function(*(value if value.imag else value.real for value in arguments))
        except (ValueError, TypeError):
            shown = ", ".join(map(str, arguments))
            raise self._line.error(token, f"has no real value at {shown}") from None

    def _pair(self, function: str) -> list[complex]:
        """Return two arguments in brackets, which a comma or a blank parts."""
        closing = _CLOSING[self._ahead.pop()]
        arguments = [self._sum(in_list=True)]
        if self._ahead[-1] == ",":
            self._ahead.pop()
        if self._ahead[-1] != closing:
            arguments.append(self._sum(in_list=True))
        if self._ahead.pop() != closing or len(arguments) != 2:
            raise self._line.error(function, "takes two arguments")
        return arguments

    def _expect(self, token: str) -> None:
        if (found := self._ahead.pop()) != token:
            raise self._unexpected(found)

    def _unexpected(self, token: str) -> ValueError:
        if not token:
            return self._line.error(self._text, "is not a complete expression")
        return self._line.error(token, f"is out of place in {self._text[:80]!r}")
