"""The leg of a new bond, whose sectors have ascending charges. `layouts` describes its table."""

import numpy as np

from tnflow.blocks.compiling import DOUBLE, Input, IntegerRows, compiled, entry
from tnflow.blocks.layouts import CHARGES, COUNT, SIZE, reduced


@entry()
def bond_table(like: IntegerRows, charges: IntegerRows, shapes: IntegerRows) -> np.ndarray:
    """Return the leg whose sectors are the columns of matrices, with the periods of `like`."""
    table, count = np.empty((1 + len(charges), like.shape[1]), np.int64), 0
    for k in ascending(charges):
        if shapes[k, 1]:
            count += 1
            table[count, SIZE] = shapes[k, 1]
            for quantity in range(charges.shape[1]):
                table[count, CHARGES + quantity] = charges[k, quantity]
    for column in range(CHARGES, like.shape[1]):
        table[0, column] = like[0, column]
    table[0, COUNT] = count
    return table[: 1 + count]


@entry()
def dual_table(leg: IntegerRows) -> np.ndarray:
    """Return the leg with the opposite charges."""
    dual = np.empty(leg.shape, np.int64)
    for row in range(len(leg)):
        for column in range(leg.shape[1]):
            value, is_charge = leg[row, column], row > 0 and column >= CHARGES
            dual[row, column] = reduced(-value, leg[0, column]) if is_charge else value
    return dual


@entry(*DOUBLE)
def by_ascending_charge(charges: IntegerRows, shapes: IntegerRows, data: Input) -> np.ndarray:
    """Sort a flat vector that has a matrix of some shape for each of `charges`."""
    starts, lengths = np.empty(len(shapes), np.int64), np.empty(len(shapes), np.int64)
    result, done = np.empty(len(data), data.dtype), 0
    for k in range(len(shapes)):
        lengths[k] = shapes[k, 0] * shapes[k, 1]
        starts[k] = starts[k - 1] + lengths[k - 1] if k else 0
    for k in ascending(charges):
        for place in range(lengths[k]):
            result[np.uint64(done + place)] = data[np.uint64(starts[k] + place)]
        done += int(lengths[k])
    return result


@compiled
def ascending(charges: np.ndarray) -> np.ndarray:
    """Return the order of distinct charges. They are few and nearly sorted, so insert each."""
    order = np.empty(len(charges), np.int64)
    for k in range(len(charges)):
        place = k
        while place:
            before, quantity = order[place - 1], 0
            while charges[before, quantity] == charges[k, quantity]:
                quantity += 1
            if charges[before, quantity] < charges[k, quantity]:
                break
            order[place], place = before, place - 1
        order[place] = k
    return order
