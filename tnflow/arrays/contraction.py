"""Contract or rearrange arrays with charges, by one table of calls for a whole path."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnflow.arrays.instructions import Buffer, Instruction, Labels, block_product, copy
from tnflow.arrays.layouts import Layout
from tnflow.arrays.legs import add, joined
from tnflow.arrays.tables import NO_REALS
from tnflow.arrays.templates import End, Given, Template
from tnflow.blocks.calls import Bank

# Templates hold no sizes and no charges, so a run meets few of them.
_TEMPLATES_KEPT = 1024


class Path(NamedTuple):
    """The labels of each operand and of the result, and the slots of the factors of each product.

    The operands have the first slots, and each product takes the next. Of two factors, the first is
    the one that is the dearer to move. With a `cut`, so many axes of the result are its rows.
    """

    inputs: tuple[Labels, ...]
    output: Labels
    pairs: tuple[tuple[int, int], ...] = ()
    cut: int | None = None


# The flat data of an array, its layout, and for each axis its place in that.
Stored = tuple[np.ndarray, Layout, tuple[int, ...]]


def contracted(path: Path, operands: Sequence[Stored]) -> Stored:
    """Return the result of `path`, in which each label is on at most two axes."""
    forms = tuple([(axes, len(layout.rows)) for _, layout, axes in operands])
    template, rows, columns, axes = _planned(path, forms)
    source, first, _ = operands[0]
    modulo, total, legs = first.modulo, first.total, first.with_total
    for _, layout, _ in operands[1:]:
        total, legs = add(modulo, total, layout.total), legs + layout.with_total
    if len(operands) > 1:
        source = np.concatenate([data for data, _, _ in operands])
    _, table, needs = template.lower(joined(legs))
    if needs.source != len(source):
        raise ValueError(f"there are {len(source)} entries, but charges allow {needs.source}")
    result, scratch = np.empty(needs.target, source.dtype), np.empty(needs.scratch, source.dtype)
    table.run(source, result, scratch, scratch, source, NO_REALS)
    leg = legs.__getitem__
    return result, Layout(modulo, (*map(leg, rows),), (*map(leg, columns),), total), axes


@functools.lru_cache(maxsize=_TEMPLATES_KEPT)
def _planned(
    path: Path, forms: tuple[tuple[tuple[int, ...], int], ...]
) -> tuple[Template, list[int], list[int], tuple[int, ...]]:
    """Return the template, the legs of the result's rows and columns, and each axis' place."""
    given, first = dict[Buffer, Given](), 0
    for number, (labels, (axes, cut)) in enumerate(zip(path.inputs, forms)):
        stored = tuple(labels[axes.index(place)] for place in range(len(axes)))
        legs = {label: End(leg) for leg, label in enumerate(stored, first + 1)}
        given[Buffer(stored, cut)] = Given(legs, (End(first),), Bank.SOURCE, number)
        first += 1 + len(stored)
    slots, todo = list(given), list[Instruction]()
    result = None if path.cut is None else Buffer(path.output, path.cut)
    for count, (major, minor) in enumerate(path.pairs, 1):
        todo += block_product(
            slots[major], slots[minor], result if count == len(path.pairs) else None
        )
        slots.append(todo[-1].out)
    todo = todo or [copy(slots[0], result or Buffer(path.output))]
    result, legs = todo[-1].out, {i: end for g in given.values() for i, end in g.legs.items()}
    total = tuple(end for operand in given.values() for end in operand.total)
    given[result] = Given(legs, total, Bank.TARGET)
    rows, columns = ([legs[label].leg for label in side] for side in result.sides)
    return Template(todo, given, True), rows, columns, tuple(map(result.labels.index, path.output))
