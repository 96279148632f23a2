"""Sums, adjoints and products of operators whose large sites are stored on patterns."""

from collections.abc import Iterable, Iterator

import numpy as np

from tnflow.arrays.cores import Core, join_axes, move_axis, split_site
from tnflow.arrays.patterns import Pattern, along
from tnflow.arrays.scaling import split_exponent
from tnflow.runtime.checks import require_memory
from tnflow.tensors.arithmetic import algebra
from tnflow.tensors.canonical.gauge import unscaled
from tnflow.tensors.data import TreeData
from tnflow.tensors.symmetry.charges import Charges
from tnflow.tensors.tree import Tree


def on_patterns(
    kind: type,
    tree: Tree,
    sites: Iterable[tuple[Core, Pattern | None]],
    charges: Charges | None = None,
) -> TreeData:
    """Return a tensor from cores on patterns, of which those that pay are kept."""
    cores, kept = [], {}
    for node, (core, pattern) in enumerate(sites):
        if pattern is not None and pattern.pays:
            kept[node] = pattern
        cores.append(core if pattern is None or pattern.pays else pattern.dense(core))
    return TreeData(kind, tree, cores, charges, kept)


def aligned(first: TreeData, second: TreeData) -> tuple[TreeData, TreeData]:
    """Return both tensors with the same pattern on each site."""
    if not first.patterns and not second.patterns:
        return first, second
    joint = {
        node: Pattern(pattern.size, [pattern.places, second.patterns[node].places])
        for node, pattern in first.patterns.items()
        if node in second.patterns
    }

    def sites(x: TreeData) -> Iterator[tuple[Core, Pattern | None]]:
        for node, core in enumerate(x.stored):
            if node in joint:
                yield joint[node].embedded(core, x.patterns[node].places), joint[node]
            else:
                yield x.dense_core(node), None

    ours, theirs = (on_patterns(x.kind, x.tree, sites(x), x.charges) for x in (first, second))
    return ours, theirs


def adjoint(a: TreeData) -> TreeData:
    """Return the conjugate transpose."""

    def site(node: int) -> tuple[Core, Pattern | None]:
        if (original := a.patterns.get(node)) is None:
            core = _matrix_core(a, node, a.stored[node])
            return join_axes(move_axis(core.conj(), 0, 1), [2, *[1] * (core.ndim - 2)], [0]), None
        places = original.columns * original.size + original.rows
        pattern = Pattern(original.size, [places])
        return pattern.embedded(a.stored[node].conj(), places), pattern

    return on_patterns(a.kind, a.tree, map(site, range(len(a.tree))), a.charges)


def product(a: TreeData, x: TreeData) -> TreeData:
    """Return the operator `a` times a state or an operator."""
    cores, patterns = [], []
    for node in range(len(a.tree)):
        ours = a.patterns.get(node)
        theirs = x.patterns.get(node) if ours else None
        left, m = split_exponent(a.stored[node])
        right, n = split_exponent(x.stored[node] if theirs else x.dense_core(node))
        pattern = None
        if ours is None:
            both = _matrix_core(a, node, left), _matrix_core(x, node, right)
            core = algebra.stacked(*both, ("om", "mi", "oi"))
        elif theirs is None:
            blocks = {
                channels: along(matrix, _matrix_core(x, node, right), 0).reshape(right.shape)
                for channels, matrix in ours.matrices(left)
            }
            core = _paired(blocks, len(right), left, right)
        else:
            products = {
                (first, second): u @ v
                for first, u in ours.matrices(left)
                for second, v in theirs.matrices(right)
            }
            pattern, blocks = Pattern.of(ours.size, products.values()), {}
            shape, dtype = (len(pattern), *right.shape[1:]), np.result_type(left, right)
            for (first, second), matrix in products.items():
                block = blocks.setdefault(first, np.zeros(shape, dtype))
                np.moveaxis(block, 0, -1)[second] = pattern.values(matrix)
            core = _paired(blocks, len(pattern), left, right)
        cores.append((core, m + n))
        patterns.append(pattern)
    return on_patterns(x.kind, x.tree, zip(unscaled(cores), patterns), x.charges).informed_by(
        a.tree
    )


def _matrix_core(x: TreeData, node: int, core: Core) -> Core:
    size = x.tree.sizes[node]
    return split_site(core, (size, size ** (x.legs - 1)))


def _paired(blocks: dict[tuple, np.ndarray], size: int, left: Core, right: Core) -> np.ndarray:
    """Return the core of a product, from a core like `right` for each channel of `left`."""
    bonds = list(zip(left.shape[1:], right.shape[1:]))
    shape, dtype = (size, *(width for pair in bonds for width in pair)), np.result_type(left, right)
    require_memory(shape, dtype, "a product core")
    core = np.zeros(shape, dtype)
    for channels, block in blocks.items():
        core[(slice(None), *(at for channel in channels for at in (channel, slice(None))))] = block
    return core.reshape(size, *(first * second for first, second in bonds))
