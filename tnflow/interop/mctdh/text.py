"""Turn a file into numbered lines without comments, and word the errors that point at them."""

import contextlib
import io
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tnflow.errors import warn

# About four million terms. A larger file is more likely a wave function that was passed by mistake.
MAX_FILE_BYTES = 2**27
# MCTDH reads 240 characters of a line; a table with 10,000 columns fits in this many.
MAX_LINE_LENGTH = 100_000

# Bytes outside UTF-8 count as Latin-1, for which any code page may pass in comments and titles.
# Byte-order marks, also those inside joined files, and the end-of-file mark of DOS are dropped.
_CHARACTERS = {0xDC00 + byte: byte for byte in range(128, 256)} | {0xFEFF: None, 0x1A: None}
_PREPROCESSOR = re.compile(r"\s*(#\s*include(?=\s*[\"<])|#ifn?def\b)")
_SWITCHED_OFF = re.compile(r"(?<!\S)![^\s=,]*+(?:\s*+[=,]\s*+[^\s=,]*+)*+")
_RULER = re.compile(r"---|[-+=|_*\s]*+$")


class Line(NamedTuple):
    """A line of a file, stripped of its comment."""

    file: str
    number: int
    text: str

    def error(self, word: str, reason: str) -> ValueError:
        """Return the refusal of `word`; `reason` continues the sentence that it begins."""
        return ValueError(self._about(word, reason))

    def warn(self, word: str, reason: str) -> None:
        """Issue a warning in the same form."""
        warn(self._about(word, reason))

    def _about(self, word: str, reason: str) -> str:
        shown = word if len(word) <= 80 else word[:60] + "..."
        return f"{self.file}, line {self.number}: {shown!r} {reason}"


@contextlib.contextmanager
def refusing(line: Line, word: str, reason: str) -> Iterator[None]:
    """Blame a word for an overflow, or for the error of a function that knows of no files."""
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            yield
    except (ValueError, ArithmeticError) as error:
        raise line.error(word, f"{reason}: {error}") from None


def read_lines(path: Path) -> Iterator[Line]:
    """Yield the lines that hold more than comments, rulers and keywords that are switched off."""
    with path.open("rb") as stream:
        # A request for the whole limit at once would reserve that much memory.
        chunks = [
            chunk for _ in range(1 + MAX_FILE_BYTES // 2**20) if (chunk := stream.read(2**20))
        ]
    file, data = str(path), b"".join(chunks)
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(f"{file} is larger than the limit of {MAX_FILE_BYTES:,} bytes")
    # This goes by marks and zero bytes. A guess from statistics can take ASCII tables for UTF-16.
    decoded = data.decode(json.detect_encoding(data), "surrogateescape")
    for number, text in enumerate(io.StringIO(decoded.translate(_CHARACTERS), newline=None), 1):
        if "#" in text and (directive := _PREPROCESSOR.match(text)):
            raise Line(file, number, "").error(
                directive[1], "needs the C preprocessor; read the output of cpp -P instead"
            )
        text = text.partition("#")[0].partition("/*")[0].strip()
        if len(text) > MAX_LINE_LENGTH:
            raise Line(file, number, "").error(
                text, f"is longer than the limit of {MAX_LINE_LENGTH:,} characters for a line"
            )
        if "!" in text:
            text = _SWITCHED_OFF.sub("", text).strip()
        if text and not _RULER.match(text):
            yield Line(file, number, text)


def words(text: str) -> list[str]:
    """Split at blanks and semicolons, but keep ``key = a, b`` together, as ``key=a,b``."""
    return re.sub(r" ?([=,]) ?", r"\1", " ".join(text.replace(";", " ").split())).split()


def whole_number(word: str, line: Line, what: str) -> int:
    """Return the positive integer that `word` spells."""
    if not re.fullmatch(r"\+?[0-9]{1,9}", word) or int(word) == 0:
        raise line.error(word, f"is not {what}: that is a whole number from 1, of up to 9 digits")
    return int(word)
