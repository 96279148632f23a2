"""A readable account of a contraction: its order and its cost."""

from collections.abc import Hashable, Sequence
from decimal import Decimal

from tnflow.network.slicing import Slicing
from tnflow.runtime.memory import format_bytes

_ROWS_SHOWN = 24


class Plan:
    """The order and cost of a contraction, from `Network.plan`. Print it to see the products.

    Attributes
    ----------
    path : list of tuple of int
        The order in opt_einsum's format. Pass it as ``optimize=`` to use it again.
    flops : int
        Real floating-point operations in all slices: 2 for each multiply-add, or 8 if the
        network is complex.
    peak_bytes : int
        An estimate, on the safe side, of the memory needed beside the network's own tensors.
    slices : int
        The number of slices that `memory_limit` makes necessary, or 1.
    """

    def __init__(self, slicing: Slicing, names: Sequence[Hashable], itemsize: int) -> None:
        self._order, self._names, self._itemsize = slicing.order(), names, itemsize
        self._flops_per_multiply = 8 if itemsize == 16 else 2
        self.path = list(slicing.path)
        self.slices = slicing.count
        self.flops = self.slices * self._flops_per_multiply * sum(self._order.work())
        self.peak_bytes = itemsize * (self._order.peak + slicing.reserved())

    def __repr__(self) -> str:
        return f"<Plan: {self._summary()}>"

    def __str__(self) -> str:
        order, operands = self._order, len(self._names)
        names = [*map(repr, self._names), *(f"#{k + 1}" for k in range(len(order.pairs)))]
        rows = [
            (
                f"{names[slot]} = {names[a]} * {names[b]}",
                format_count(self._flops_per_multiply * work),
                format_bytes(self._itemsize * order.einsum.entries(order.indices[slot])),
            )
            for slot, ((a, b), work) in enumerate(zip(order.pairs, order.work()), operands)
        ]
        if len(rows) > _ROWS_SHOWN:
            half = _ROWS_SHOWN // 2
            rows[half:-half] = [(f"... {len(rows) - _ROWS_SHOWN} more", "", "")]
        return "\n".join([self._summary(), *format_table([("product", "flops", "size"), *rows])])

    def _summary(self) -> str:
        products = len(self._order.pairs)
        slices = f" in each of {self.slices:,} slices" if self.slices > 1 else ""
        return (
            f"{products} product{'s' * (products != 1)}{slices}, "
            f"{format_count(self.flops)} flops, peak {format_bytes(self.peak_bytes)}"
        )


def format_table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return the lines of a table whose first column is text and whose others are figures."""
    width = max(len(row[0]) for row in rows)
    return [
        "  ".join([what.ljust(width), *(figure.rjust(9) for figure in figures)]).rstrip()
        for what, *figures in rows
    ]


def format_count(count: int) -> str:
    """Write a count for people, however large it is."""
    return f"{count:,}" if count < 10**6 else f"{Decimal(count):.2e}"
