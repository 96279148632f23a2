"""Keep a short file from asking for much memory or time."""

from tnflow.interop.mctdh.text import Line
from tnflow.runtime.memory import format_bytes

# What any file may ask for: about twenty matrices on a grid of 1000 points.
_BASE_BYTES = 2**30
# A long file may ask for more, since the ranks of an operator grow with the number of its terms.
_BYTES_PER_CHARACTER = 2000
# An entry of a site matrix is held up to five times while the operator is built.
_BYTES_PER_ENTRY = 40
# A product of two matrices of size n counts as n^3 over this many bytes: seconds for a gigabyte.
_OPERATIONS_PER_BYTE = 50
# The objects around a core, and the time that it takes to make them.
_BYTES_PER_NODE = 20_000
# A basis that the caller passes is wanted, so it brings room for this many matrices.
_MATRICES_PER_GIVEN_BASIS = 100


class Budget:
    """The bytes that may still be spent. Each cost is paid before the work is done."""

    def __init__(self, characters: int, given_sizes: list[int]) -> None:
        given = _MATRICES_PER_GIVEN_BASIS * _BYTES_PER_ENTRY * sum(n**2 for n in given_sizes)
        self.total = self.left = _BASE_BYTES + _BYTES_PER_CHARACTER * characters + given

    def matrices(self, size: int, word: str, line: Line, *, products: float = 0) -> None:
        """Pay for one matrix, and for the matrix products that make it."""
        cost = _BYTES_PER_ENTRY * size**2 + products * size**3 / _OPERATIONS_PER_BYTE
        advice = f", with matrices of size {size}; to allow those, pass bases={{mode: {size}}}"
        self.spend(cost, word, line, advice)

    def operator(self, sizes: list[int], word: str, line: Line) -> None:
        """Pay for the least that an operator on these sites takes."""
        self.spend(sum(_BYTES_PER_NODE + _BYTES_PER_ENTRY * n**2 for n in sizes), word, line)

    def spend(self, cost: float, word: str, line: Line, advice: str = "") -> None:
        """Pay `cost` bytes, or refuse `word`."""
        if cost > self.left:
            limit = format_bytes(self.total)
            raise line.error(word, f"takes the job beyond its limit of {limit}{advice}")
        self.left -= int(cost)
