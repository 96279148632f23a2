"""Sums, products and dense forms of the cores of trees."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from tnflow.arrays.cores import Core, join_axes, multiply, unfold
from tnflow.arrays.scaling import shift, split_exponent
from tnflow.network.planner import contract
from tnflow.runtime.checks import require_memory
from tnflow.tensors.canonical.gauge import finite, spread, unscaled
from tnflow.tensors.tree import Tree

Cores = Sequence[Core]


def outer_product(tree: Tree, vectors: Iterable[np.ndarray]) -> list[Core]:
    """Return the cores of the tensor of rank 1 that has one of `vectors` on each node."""
    return [
        vector.reshape(-1, *[1] * len(others)) for vector, others in zip(vectors, tree.neighbours)
    ]


def scale(factor: complex, cores: Cores) -> list[Core]:
    """Return the cores of a multiple. Unless it is extreme, only the root changes."""
    (root, exponent), *others = map(split_exponent, cores)
    mantissa, more = split_exponent(np.array([factor]))
    return unscaled([(mantissa.item() * root, exponent + more), *others])


def shifted(cores: Cores, exponent: int) -> list[Core]:
    """Return the cores of the tensor times ``2**exponent``, which need not fit in a float."""
    mantissas, exponents = zip(*map(split_exponent, cores))
    return finite(spread(mantissas, exponent + sum(exponents)))


def product(first: Cores, second: Cores, sites: tuple[str, str, str]) -> list[Core]:
    """Return the cores of a product; `sites` labels the site axes of both and of the result."""
    pairs = zip(map(split_exponent, first), map(split_exponent, second))
    return unscaled((stacked(a, b, sites), m + n) for (a, m), (b, n) in pairs)


def stacked(first: Core, second: Core, sites: tuple[str, str, str]) -> Core:
    """Return one core of a `product`."""
    bonds = range(first.ndim - len(sites[0]))
    labels = [(*sites[layer], *((layer, bond) for bond in bonds)) for layer in (0, 1)]
    output = (*sites[2], *((layer, bond) for bond in bonds for layer in (0, 1)))
    sizes = dict(zip((*labels[0], *labels[1]), first.shape + second.shape))
    fill = max(1, math.prod(second.shape) // max(1, second.size))  # with charges, most are zeros
    entries = math.prod(map(sizes.__getitem__, output)) // fill
    require_memory([entries], np.result_type(first.dtype, second.dtype), "a product core")
    both = contract((first, second), labels, output)
    return join_axes(both, [len(sites[2]), *[2] * len(bonds)], [0])


def multiply_out(cores: Cores) -> np.ndarray:
    """Return the dense tensor, flat, with its axes in the order of the nodes."""
    size = cores[0].size
    for core in cores[1:]:  # bonds that are wider than they need be make these exceed the result
        size = size * core.size // core.shape[1] ** 2
        require_memory([size], np.result_type(cores[0], core), "a step towards the dense form")
    dense, total = split_exponent(cores[0])
    done = len(dense)
    for core in cores[1:]:
        # `dense` is (sites of earlier nodes, bond to this node, other bonds).
        core, exponent = split_exponent(core)
        dense, more = split_exponent(
            multiply(unfold(core, 1), _middle(dense, done, core.shape[1]), 1)
        )
        done, total = done * len(core), total + exponent + more
    return shift(dense.reshape(-1), total)


def _middle(array: np.ndarray, before: int, size: int) -> np.ndarray:
    after = array.size // (before * size)
    return array.reshape((before, size, after) if after > 1 else (before, size))


def to_node_order(tree: Tree, array: np.ndarray, legs: int) -> np.ndarray:
    """Flatten a dense state (1 leg on a site) or operator (2 legs) in the order of the nodes."""
    shape, order = _dense_axes(tree, legs)
    return array.reshape(shape).transpose(order).reshape(-1)


def to_site_order(tree: Tree, flat: np.ndarray, legs: int) -> np.ndarray:
    """Undo `to_node_order`, giving an array with one axis for each site, or a matrix."""
    shape, order = _dense_axes(tree, legs)
    array = flat.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))
    return np.array(array, order="C").reshape(dense_shape(tree, legs))


def dense_shape(tree: Tree, legs: int) -> tuple[int, ...]:
    """Return the shape of the dense form of a state (1 leg on a site) or operator (2 legs)."""
    return tree.shape if legs == 1 else (math.prod(tree.shape),) * 2


def _dense_axes(tree: Tree, legs: int) -> tuple[list[int], list[int]]:
    axes = [(node, leg) for leg in range(legs) for node in tree.sites if tree.sizes[node] > 1]
    return [tree.sizes[node] for node, _ in axes], sorted(range(len(axes)), key=axes.__getitem__)
