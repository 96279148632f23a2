"""Widen bonds by random directions of weight zero. With charges, choose the sectors for them."""

import heapq
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tnflow.arrays.charged import ChargedArray
from tnflow.arrays.cores import Core, embed, from_unfolding, has_charges, opposite, spaces, unfold
from tnflow.arrays.factor import by_charge, with_blocks
from tnflow.arrays.legs import Charge, Leg, Modulo, add, fusion, neutral, one_sector, pair_sums
from tnflow.arrays.subspaces import extend_basis
from tnflow.runtime.checks import require_memory
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.tree import Edge, Ranks, Tree

# The sectors of a bond that are kept in view: enough for any symmetry that is worth using.
_MOST_SECTORS = 2048
# The width of the bell over the sectors, about that of the Schmidt values of a spin chain.
_SPREAD = 2.5


def padded(tree: Tree, start: Canonical, rank: Ranks, seed: int) -> Canonical:
    """Widen the bonds of a tensor whose centre is on the root."""
    random, cores = np.random.default_rng(seed), list(start.cores)
    wanted = widths(tree, cores, rank)
    for node in range(len(tree) - 1, -1, -1):
        above = spaces(cores[node])[: 2 if node else 1]
        shape = (*above, *(opposite(spaces(cores[child])[1]) for child in tree.children[node]))
        if not has_charges(cores[node]):
            what = f"the padded core of node {tree.names[node]!r}"
            entries = shape[0], wanted[node][None], *shape[len(above) :]
            require_memory(entries, cores[node].dtype, what)
        cores[node] = embed(cores[node], shape)
        if node and sum(wanted[node].values()) > cores[node].shape[1]:
            basis = unfold(cores[node], 1)
            directions = {
                q: random.standard_normal(
                    (len(block), max(0, wanted[node].get(q, 0) - block.shape[1]))
                )
                for q, block in by_charge(basis).items()
            }
            wider = extend_basis(basis, with_blocks(basis, directions))
            cores[node] = from_unfolding(wider, shape, 1)
    return Canonical(cores, start.exponent)


def widths(tree: Tree, cores: Sequence[Core], rank: Ranks) -> list[dict[Any, int]]:
    """Return for each node the padded size of the bond to its parent, charge by charge.

    A sector gets the more, the fewer steps it is away from those in use, up to what it can hold.
    `cores` must have their standard labels.
    """
    if not has_charges(cores[0]):
        return [{None: size} for size in tree.capacities([len(core) for core in cores], rank)]
    modulo, total = cores[0].modulo, cores[0].total
    present = [fusion((core.legs[1].dual,)) for core in cores[1:]]
    present.insert(0, {total: 1})
    limits = tree.by_bond(rank)
    sides = _sides(tree, [core.legs[0] for core in cores], present, total, max(limits))
    result: list[dict[Any, int]] = [{} for _ in cores]
    for node in range(len(tree) - 1, 0, -1):
        legs = [
            cores[node].legs[0],
            *(Leg.of(modulo, result[c].items()) for c in tree.children[node]),
        ]
        inside, outside = sides[node, tree.parents[node]], sides[tree.parents[node], node]
        room, weights = dict(present[node]), dict.fromkeys(present[node], 1.0)
        for charge, rows in fusion(legs).items():
            rest = add(modulo, total, charge, -1)
            if charge in inside and rest in outside:
                room[charge] = max(room.get(charge, 0), min(rows, outside[rest][1]))
                steps = max(inside[charge][0], outside[rest][0])
                weights[charge] = math.exp(
                    -min(300, steps**2 / (_SPREAD * math.log(limits[node] + 1)))
                )
        result[node] = _shared(limits[node], present[node], room, weights)
    return result


def padded_legs(tree: Tree, cores: Sequence[ChargedArray], rank: int) -> list[list[Leg]]:
    """Return the legs that cores with charges would have after padding."""
    bonds = [Leg.of(cores[0].modulo, sizes.items()) for sizes in widths(tree, cores, rank)[1:]]
    return [
        [core.legs[0], *(bonds[o - 1] if o > node else bonds[node - 1].dual for o in others)]
        for node, (core, others) in enumerate(zip(cores, tree.neighbours))
    ]


def product_in_sector(
    tree: Tree, sites: Sequence[Leg], total: Charge | None, random: np.random.Generator
) -> list[ChargedArray] | None:
    """Return zero cores of rank 1, with a charge `total` that is spread evenly over the sites.

    Without a `total`, the sector with the most states is taken. None means that no state has it.
    """
    modulo = sites[0].modulo
    extremes = [(np.min(leg.charges, axis=0), np.max(leg.charges, axis=0)) for leg in sites]
    whole, inside = np.sum(extremes, axis=0), np.array(extremes)
    # For each node and each of its children in turn: the log of the number of states by charge.
    tables: dict[int, list[dict[Charge, float]]] = {}
    for node in reversed(range(len(tree))):
        tables[node] = [{q: math.log(n) for q, n in fusion((sites[node],)).items()}]
        for child in tree.children[node]:
            tables[node].append(_convolved(modulo, tables[node][-1], tables[child][-1]))
            inside[node] += inside[child]
        low, high = (whole - inside[node]).tolist()
        possible = [
            charge
            for charge in tables[node][-1]
            if total is None
            or all(n or a <= t - q <= b for n, a, t, q, b in zip(modulo, low, total, charge, high))
        ]
        tables[node][-1] = _best(tables[node][-1], possible, lambda value: -value)
    if not tables[0][-1] or (total is not None and total not in tables[0][-1]):
        return None

    below = {0: max(tables[0][-1], key=tables[0][-1].__getitem__) if total is None else total}
    cores = []
    for node, children in enumerate(tree.children):
        left = below[node]
        for child, before in zip(children[::-1], tables[node][-2::-1]):
            odds = {
                charge: count
                + before.get(add(modulo, left, charge, -1), -math.inf)
                + 1e-6 * random.random()
                for charge, count in tables[child][-1].items()
            }
            below[child] = max(odds, key=odds.__getitem__)
            left = add(modulo, left, below[child], -1)
        above, *bonds = (one_sector(modulo, below[other]) for other in (node, *children))
        legs = [sites[node], *[above.dual] * bool(node), *bonds]
        cores.append(ChargedArray.zeros(legs, neutral(modulo) if node else below[0], float))
    return cores


def _sides(
    tree: Tree, sites: Sequence[Leg], present: Sequence[dict[Charge, int]], total: Charge, rank: int
) -> dict[Edge, dict[Charge, tuple[int, int]]]:
    """Return for each directed edge and each charge behind it two numbers.

    They are the nodes since the last bond on which the charge was one in use, and the dimension of
    the space, up to `rank`.
    """
    modulo, sides = sites[0].modulo, dict[Edge, dict[Charge, tuple[int, int]]]()
    for tail, head in tree.directed_edges():
        table = {q: (1, size) for q, size in fusion((sites[tail],)).items()}
        for other in set(tree.neighbours[tail]) - {head}:
            before, table = table, {}
            for a, (near, m) in before.items():
                for b, (far, n) in sides[other, tail].items():
                    steps, size = table.get(charge := add(modulo, a, b), (near + far, 0))
                    table[charge] = min(steps, near + far), min(rank, size + m * n)
        for charge in present[max(tail, head)]:
            charge = charge if tail > head else add(modulo, total, charge, -1)
            if charge in table:
                table[charge] = 0, table[charge][1]
        nearest = _best(table, table, lambda value: value[0], min(4 * rank + 8, _MOST_SECTORS))
        sides[tail, head] = nearest
    return sides


def _convolved(
    modulo: Modulo, first: dict[Charge, float], second: dict[Charge, float]
) -> dict[Charge, float]:
    """Return the log of the number of states by charge, from those of two parts."""
    places: dict[Charge, int] = {}
    sums = [places.setdefault(q, len(places)) for q in pair_sums(modulo, first, [*second])]
    logs = np.full(len(places), -np.inf)
    products = np.add.outer([*first.values()], [*second.values()])
    np.logaddexp.at(logs, np.array(sums, np.intp), products.ravel())
    return dict(zip(places, logs.tolist()))


def _best(table: dict, keys: Any, cost: Callable[[Any], float], count: int = _MOST_SECTORS) -> dict:
    return {key: table[key] for key in heapq.nsmallest(count, keys, lambda key: cost(table[key]))}


def _shared(
    rank: int, present: dict[Charge, int], room: dict[Charge, int], weights: dict[Charge, float]
) -> dict[Charge, int]:
    """Share `rank` among the sectors in proportion to `weights`, between `present` and `room`."""
    charges = sorted(room)
    low, high = (np.array([bound.get(q, 0) for q in charges]) for bound in (present, room))
    logs = np.log([weights[charge] for charge in charges]) + 1e-9 * np.arange(len(charges))
    sizes, most, bounds = low, min(rank, high.sum()), [-1.0, 400.0]
    for _ in range(60):  # bisect for the largest common factor that fits
        trial = np.exp(logs + sum(bounds) / 2) + 0.5
        trial = np.minimum(np.maximum(trial, low), high).astype(np.int64)
        if (total := sum(trial.tolist())) > rank:
            bounds[1] = sum(bounds) / 2
            continue
        bounds[0], sizes = sum(bounds) / 2, trial
        if total == most:  # sizes only grow with the factor
            break
    return dict(zip(charges, sizes.tolist()))
