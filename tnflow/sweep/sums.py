"""Keep the sum of a distribution, or the trace of a density operator, at any rank.

Either is the inner product with a product state w that the equation leaves alone. If every basis
holds its part of w, the projected equation leaves it alone too. So the centre adds that direction
to each basis that it leaves behind, with weight zero, and a truncation hands what it cuts off the
sum to the directions that it keeps.
"""

import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from tnflow.arrays.charged import ChargedArray
from tnflow.arrays.cores import (
    Core,
    Factorise,
    Matrix,
    as_matrix,
    embed,
    from_unfolding,
    has_charges,
    opposite,
    spaces,
    to_dense,
    unfold,
)
from tnflow.arrays.factor import by_charge, with_blocks
from tnflow.arrays.scaling import LOG_2, Scaled, norm, split_exponent
from tnflow.arrays.subspaces import extend_basis, outside, with_zero_weights
from tnflow.arrays.truncation import Truncator
from tnflow.blocks.truncation import NOISE
from tnflow.network.rewrites import Bond
from tnflow.sweep.environments import Environments
from tnflow.tensors.arithmetic.inwards import WHOLE, block_on
from tnflow.tensors.canonical.frame import Frame, truncation
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.data import TreeData
from tnflow.tensors.tree import Edge, Ranks

# A local error in the direction of w weighs far more in the sum than in the norm, since a narrow
# distribution on many sites is nearly orthogonal to w. The bases do without w while this part of
# the sum is at stake.
_AT_STAKE = 1e-3


class Sum:
    """The inner product of the states like `like` with one real vector on each node."""

    def __init__(self, like: TreeData, vectors: Sequence[np.ndarray]) -> None:
        self._like, self._tree, self._sites = like, like.tree, vectors
        self.vectors = [vector / norm(vector) for vector in vectors]

    def of(self, state: Canonical) -> Scaled:
        """Return the sum, in units of the norm of w."""
        exponent = state.exponent

        def extend(edge: Edge, behind: Sequence[np.ndarray]) -> np.ndarray:
            nonlocal exponent
            block, more = split_exponent(self.block(edge, to_dense(state.cores[edge[0]]), behind))
            exponent += more
            return block

        return block_on(self._tree, WHOLE, extend), exponent

    def block(self, edge: Edge, core: np.ndarray, behind: Sequence[np.ndarray]) -> np.ndarray:
        """Return the sum over all that lies behind `edge`, as a vector on that bond."""
        core = np.moveaxis(core, self._tree.axis(*edge), 0) if edge != WHOLE else core
        return functools.reduce(np.dot, [*reversed(behind), self.vectors[edge[0]]], core)

    def marginals(self, state: Canonical) -> list[np.ndarray]:
        """Return the sums over all but each node, and then over all but each edge, of total 1."""
        tree, cores = self._tree, [*map(to_dense, state.cores)]
        blocks, halves = dict[Edge, np.ndarray](), dict[Edge, np.ndarray]()
        for node, towards in tree.directed_edges():
            behind = [blocks[other, node] for other in tree.behind(node, towards)]
            core = np.moveaxis(cores[node], tree.axis(node, towards), 0)
            halves[node, towards] = half = functools.reduce(np.dot, behind[::-1], core)
            blocks[node, towards] = split_exponent(half @ self._sites[node])[0]
        on_edges = [
            halves[k, parent].T @ halves[parent, k] for k, parent in [*enumerate(tree.parents)][1:]
        ]
        on_nodes = [m @ self._sites[parent] for m, parent in zip(on_edges, tree.parents[1:])]
        on_root = self._sites[1] @ on_edges[0] if on_edges else cores[0]
        weights = [
            *self._sites,
            *(np.outer(w, self._sites[k]) for w, k in zip(self._sites[1:], tree.parents[1:])),
        ]
        with np.errstate(all="ignore"):
            return [m / (m * w).sum() for m, w in zip([on_root, *on_nodes, *on_edges], weights)]

    def is_safe_for(self, state: Canonical) -> bool:
        """Tell whether the sum sets the scale of `state`, as it does if nothing in it cancels."""
        return all(np.linalg.norm(marginal) < 2 for marginal in self.marginals(state))

    def restored(self, state: Canonical, before: Canonical) -> Canonical:
        """Return `state` scaled to the sum that it had `before`, unless it has none."""
        (old, m), (new, n), cores = self.of(before), self.of(state), list(state.cores)
        if not new:
            return state
        factor, exponent = split_exponent(old / new)
        cores[state.centre] = cores[state.centre] * factor.item()
        return Canonical(cores, state.exponent + exponent + m - n, state.centre)

    def frame(self, state: Canonical, local_tol: float) -> Frame:
        """Return `state` ready for substeps of this accuracy."""
        mantissa, exponent = self.of(state)
        share = abs(mantissa) * math.exp(
            min(exponent * LOG_2 - state.log_norm(), 0.0) if mantissa else 0
        )
        return _SummingFrame(self, self._like, state, local_tol < _AT_STAKE * share)

    def cut(self, state: Canonical, ranks: Ranks, cutoff: float = 0.0) -> tuple[Canonical, float]:
        """Return `state` truncated with the same sum, and the relative error of that."""
        tree, limits = self._tree, self._tree.by_bond(ranks)
        if not cutoff and all(c.shape[1] <= limit for c, limit in zip(state.cores[1:], limits[1:])):
            return state, 0.0
        frame = _SummingFrame(self, self._like, state, widens=False)
        error = math.hypot(*(frame.apply(rewrite, limits, cutoff) for rewrite in truncation(tree)))
        return frame.snapshot(), error


class _SummingFrame(Frame):
    """A frame whose truncations keep the sum. If it `widens`, all its bases hold w."""

    def __init__(self, total: Sum, like: TreeData, start: Canonical, widens: bool) -> None:
        self._sum, self._widens, self._blocks = total, widens, Environments(like.tree)
        super().__init__(like.tree, like.legs, start)

    def restore(self, state: Canonical) -> None:
        """Become `state`. The centre stays, so that directions of weight zero do too."""
        super().restore(state)
        tree, names = self.tree, self.tree.names
        for node, towards, is_outwards in tree.tour(state.centre) if self._widens else ():
            if not is_outwards:
                core, axis = self.arrays[names[node]], tree.axis(node, towards)
                rows = [k for k in range(core.ndim) if k != axis]
                basis = _holding(
                    unfold(core, axis), self._parts((node, towards), core, rows, [axis])
                )
                if basis.shape[1] > core.shape[axis]:
                    self.arrays[names[node]] = core = from_unfolding(basis, core.shape, axis)
                    shape = list(spaces(ahead := self.arrays[names[towards]]))
                    shape[tree.axis(towards, node)] = opposite(spaces(core)[axis])
                    self.arrays[names[towards]] = embed(ahead, shape)

    def divide(
        self,
        node: Hashable,
        into: Sequence[Any],
        rows: Sequence[int],
        columns: Sequence[int],
        bond: Hashable,
        factorise: Factorise,
        places: tuple[int, int],
    ) -> None:
        """Split a node or a pair, and keep w and the sum."""
        edge = self.tree.edge(into[0], into[1].second if type(into[1]) is Bond else into[1])
        parts = self._parts(edge, self.arrays[node], rows, columns)

        def keeping(matrix: Matrix) -> tuple[Matrix, Matrix]:
            basis, weights = factorise(matrix)
            if isinstance(factorise, Truncator):
                weights = _with_sums(matrix, basis, weights, parts)
            basis = _holding(basis, parts) if self._widens else basis
            return basis, with_zero_weights(weights, basis)

        super().divide(node, into, rows, columns, bond, keeping, places)

    def extend(self, edge: Edge, basis: Core, behind: Sequence[np.ndarray]) -> np.ndarray:
        """Return the direction of w in the basis on `edge`."""
        block = self._sum.block(edge, to_dense(basis).conj(), behind)
        return block / (norm(block) or 1)

    def _parts(
        self, edge: Edge, array: Core, rows: Sequence[int], columns: Sequence[int]
    ) -> dict[Any, np.ndarray]:
        """Return w behind `edge` on the `rows` of an array, as one column for each charge."""
        node, others = edge[0], self.tree.behind(*edge)
        blocks = (self._blocks.block((other, node), self.isometry, self) for other in others)
        w = functools.reduce(np.multiply.outer, blocks, self._sum.vectors[node])
        if not has_charges(array):
            return {None: w.reshape(-1, 1)}
        array = array.arranged(rows, columns)
        in_each_column = np.broadcast_to(w.reshape(w.shape + (1,) * len(columns)), array.shape)
        allowed = ChargedArray.from_dense(in_each_column, array.layout)
        matrix = as_matrix(allowed, range(len(rows)), range(len(rows), array.ndim))
        return {charge: block[:, :1] for charge, block in by_charge(matrix).items()}


def _holding(basis: Matrix, parts: dict[Any, np.ndarray]) -> Matrix:
    """Return `basis` with those of the `parts` that it lacks."""
    lacking = {
        q: parts[q] if norm(outside(block, parts[q])) > NOISE * norm(parts[q]) else parts[q][:, :0]
        for q, block in by_charge(basis).items()
    }
    return extend_basis(basis, with_blocks(basis, lacking))


def _with_sums(
    matrix: Matrix, basis: Matrix, weights: Matrix, parts: dict[Any, np.ndarray]
) -> Matrix:
    """Return the nearest `weights` with which each column has the sum that it has in `matrix`."""
    whole, bases, blocks = by_charge(matrix), by_charge(basis), by_charge(weights)
    for charge, w in parts.items():
        seen = bases[charge].conj().T @ w
        kept = seen.conj().T @ blocks[charge]
        lost = w.conj().T @ whole[charge] - kept
        if norm(lost) < norm(kept):  # or the change could be larger than the state
            blocks[charge] = blocks[charge] + seen @ lost / norm(seen) ** 2
    return with_blocks(weights, blocks)
