"""Apply an operator, gates or channels, and compress the product as it is formed."""

import itertools
import math
from collections.abc import Collection, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from tnflow.arrays.cores import (
    Core,
    Factorise,
    contiguous,
    has_charges,
    join_axes,
    spaces,
    split,
    split_axis,
    split_site,
    to_dense,
)
from tnflow.arrays.factor import qr
from tnflow.arrays.gates import as_gate, scaled_axis
from tnflow.arrays.scaling import Scaled, split_exponent
from tnflow.arrays.truncation import Truncator
from tnflow.network.draft import Draft
from tnflow.network.planner import contract
from tnflow.tensors.arithmetic.circuits import Part, on_both_sides, read_gates
from tnflow.tensors.arithmetic.sparse_sites import adjoint, on_patterns
from tnflow.tensors.arithmetic.vectorised import charges_of, operator_core, squared, state_core
from tnflow.tensors.base import TreeTensor, data_of
from tnflow.tensors.build.terms import cores_from_terms
from tnflow.tensors.canonical.frame import Frame
from tnflow.tensors.canonical.gates import Gate, apply_at_centre
from tnflow.tensors.canonical.gauge import Canonical, finite
from tnflow.tensors.data import TreeData
from tnflow.tensors.symmetry import conversion
from tnflow.tensors.tree import UNLIMITED, Edge, Tree

# The first pass cannot see what matters in the end, so it keeps this factor more rank, and cuts at
# this fraction of the cutoff.
_SPARE_RANK, _SPARE_CUTOFF = 2, 0.01


def applied(x: TreeData, a: TreeData, rank: int | None, cutoff: float) -> tuple[Canonical, float]:
    """Return the product of the operator `a` and `x`, compressed, and about its relative error."""
    x.tree.require_same(a.tree, "the state and the operator")
    frame, operator = x.frame(), conversion.like(a, x, "the operator")
    error = _Product(frame, dict(enumerate(operator.matrix_cores))).compress(rank, cutoff)
    return frame.snapshot(), error


class _AfterGates(NamedTuple):
    """What gates have left for further ones: a canonical form, and a limit that its bonds keep."""

    state: Canonical
    rank: int


def after_gates(
    x: TreeData, gates: Any, rank: int | None, cutoff: float, parity: Any = None
) -> tuple[TreeData, float]:
    """Return `x` after the arguments `gates` and `parity` of ``apply``, and the relative error."""
    if isinstance(gates, TreeTensor) and data_of(gates).legs == 2:
        return _after_operator(x.informed_by(data_of(gates).tree), data_of(gates), rank, cutoff)
    channels = read_gates(x.tree, gates, parity)
    if x.legs == 1 and (several := [kraus for kraus in channels if len(kraus) > 1]):
        raise ValueError(
            f"{several[0][0].name} is a channel, which needs a density operator, such as the "
            "result of a run of tn.Lindblad"
        )
    read = [kraus[0] if x.legs == 1 else on_both_sides(x.tree, kraus) for kraus in channels]
    # Not `gauged`: checkpoints know a start by its bits, also one from `pad` and then `apply`.
    state, bound = x.remembered(lambda x: _AfterGates(x.canonical, UNLIMITED), _AfterGates)
    tree, errors = x.tree if x.legs == 1 else squared(x.tree), []
    if is_reordered := x.legs == 2 and x.charges is not None:
        state = state._replace(cores=[*map(state_core, state.cores)])
    touched = {k for gate in read for _, string in gate.parts for k in (*gate.nodes, *string)}
    frame = _Window(tree, state, tree.between({state.centre, *touched}))
    for what, nodes, parts, exponent in read:
        (matrix, string), *others = parts
        gate = as_gate(matrix, [spaces(state.cores[node])[0] for node in nodes])
        is_local = len(nodes) == 1 or (len(nodes) == 2 and nodes[0] in tree.neighbours[nodes[1]])
        is_local = is_local and not string and not others
        if is_local and np.array_equal(to_dense(gate).ravel(), matrix.ravel()):
            errors.append(apply_at_centre(frame, Gate(tuple(nodes), gate), rank, cutoff))
        else:
            cores = _cores_of(tree, state.cores, parts, nodes, what)
            errors.append(_Product(frame, cores).compress(rank, cutoff))
        frame.exponent += exponent
    state = frame.whole()
    if is_reordered:
        state = state._replace(cores=[*map(operator_core, state.cores, x.cores)])
    if rank and bound > rank and state.max_rank > rank:  # on a bond that no gate has crossed
        errors.append((everything := x.frame(state)).round(rank, 0.0))
        state = everything.snapshot()
    result = with_gauge(x, state)
    result.remembered(lambda _: _AfterGates(state, rank or UNLIMITED), _AfterGates)
    return result, math.hypot(*errors)


def _after_operator(
    x: TreeData, a: TreeData, rank: int | None, cutoff: float
) -> tuple[TreeData, float]:
    """Return ``a @ x`` for a state, or ``a @ x @ a.H``."""
    result, errors = x, list[float]()
    for _ in range(x.legs):
        state, error = applied(result, a, rank, cutoff)
        result, errors = with_gauge(x, state), [*errors, error]
        result = adjoint(result) if x.legs == 2 else result
    return result.as_hermitian(x.counts_as_hermitian), math.hypot(*errors)


def with_gauge(x: TreeData, state: Canonical) -> TreeData:
    """Return the result of a product with `x`, which must not have overflowed."""
    result = data_of(x.from_canonical(state)).as_hermitian(x.counts_as_hermitian)
    if not state.is_representable:
        finite(result.stored)
    return result


class _Window(Frame):
    """The frame of a state on some connected `nodes` around its centre; the others cost nothing."""

    def __init__(self, tree: Tree, state: Canonical, nodes: Collection[int]) -> None:
        self.tree, self.legs, self.exponent, self._start = tree, 1, state.exponent, state.cores
        names, bonds = tree.names, tree.bond_labels
        arrays = {names[node]: state.cores[node] for node in nodes}
        indices = {names[node]: (("site", names[node]), *bonds[node]) for node in nodes}
        Draft.__init__(self, arrays, indices, {}, names[state.centre])

    def whole(self) -> Canonical:
        """Return the state on all nodes."""
        cores, self.centre = list(self._start), contiguous(self.centre)
        for name, core in self.arrays.items():
            cores[self.tree.node(name)] = core
        return Canonical(cores, self.exponent, self.tree.node(self.focus))


class _Gate:
    """The kind of an operator that no user sees."""

    _legs = 2


def _cores_of(
    tree: Tree, state: Sequence[Core], parts: list[Part], nodes: list[int], what: str
) -> dict[int, Core]:
    """Return a gate as the cores of an operator on the nodes between its sites and strings."""
    between = sorted(tree.between([*nodes, *(node for _, string in parts for node in string)]))
    parents = [-1, *(between.index(tree.parents[node]) for node in between[1:])]
    dims = {tree.names[node]: tree.sizes[node] for node in between}
    *firsts, last = (tree.names[node] for node in nodes)
    shape, size = [dims[name] for name in firsts], dims[last]
    terms: list[Any] = [(0.0, {})]
    for matrix, string in parts:
        blocks = matrix.reshape(-1, size, len(matrix) // size, size).swapaxes(1, 2)
        signs = {tree.names[node]: sign for node, sign in string.items()}
        for row, column in np.argwhere(blocks.any(axis=(2, 3))):
            entries = zip(firsts, *(np.unravel_index(k, [*shape, 1]) for k in (row, column)))
            units = {
                s: scipy.sparse.coo_array(([1], ([i], [j])), (dims[s],) * 2) for s, i, j in entries
            }
            terms.append((1.0, units | signs | {last: blocks[row, column]}))
    part, sites = cores_from_terms(Tree(list(dims), parents, dims), terms)
    operator = on_patterns(_Gate, part, sites)
    if has_charges(state[0]):
        charges = charges_of(part, [state[node] for node in between])
        operator = conversion.with_charges(operator, charges, what)
    return dict(zip(between, operator.matrix_cores))


class _Product:
    """An operator times the state x of a frame, on the connected nodes where it has `cores`.

    One pass from the leaves truncates each core as it is formed (the zip-up of Stoudenmire and
    White, arXiv:1002.1305). A tour then replaces each core of that guess y by the projection of the
    exact product, and truncates it. The *block* on an edge is <y|operator|x> behind it.
    """

    def __init__(self, frame: Frame, cores: dict[int, Core]) -> None:
        self._frame, self._tree, self._top = frame, frame.tree, min(cores)
        frame.reach(frame.tree.names[self._top], None)
        self._x = {node: frame.arrays[frame.tree.names[node]] for node in cores}
        self._cores, self._exponent = self._balanced(cores)
        self._blocks: dict[Edge, Scaled] = {}

    def compress(self, rank: int | None, cutoff: float) -> float:
        """Make the product the tensor of the frame; return the relative error of the cuts."""
        tree, nodes, errors = self._tree, sorted(self._cores), []
        spare = Truncator(rank and _SPARE_RANK * rank, _SPARE_CUTOFF * cutoff)
        for node in nodes[:0:-1]:
            self._zip(node, spare)
            errors.append(spare.error)
        for here, there in itertools.pairwise([*nodes, self._top]):  # depth first, and back
            for node, towards in tree.path(here, there):
                truncator = Truncator(rank, cutoff)
                self._leave(node, towards, qr if node < towards else truncator)
                errors.append(truncator.error)
        self._frame.centre, exponent = self._contracted(self._top, None)
        self._frame.exponent += exponent + self._exponent
        return math.hypot(*errors)

    def _zip(self, node: int, truncator: Truncator) -> None:
        parent = self._tree.parents[node]
        core, exponent = self._contracted(node, parent)
        count = core.ndim - 2
        isometry, block = split(core, range(count), [count, count + 1], truncator, (1, 0))
        self._keep((node, parent), isometry, block, exponent)

    def _leave(self, node: int, towards: int, factorise: Factorise) -> None:
        """Move on from a node, whose core becomes a basis for the projection of the product."""
        core, exponent = self._contracted(node, towards)
        block, _ = self._blocks[towards, node]
        axis, count = self._tree.axis(node, towards), core.ndim - 2
        rest = [*range(count)]
        output = [*rest[:axis], "y", *rest[axis:]]
        centre = contract([core, block], [[*rest, "a", "x"], "yax"], output)
        isometry, _ = split_axis(centre, axis, factorise)
        block = contract([isometry.conj(), core], [output, [*rest, "a", "x"]], "yax")
        self._keep((node, towards), isometry, block, exponent)

    def _keep(self, edge: Edge, isometry: Core, block: Core, exponent: int) -> None:
        self._frame.arrays[self._tree.names[edge[0]]] = isometry
        block, more = split_exponent(block)
        self._blocks[edge] = block, exponent + more

    def _contracted(self, node: int, towards: int | None) -> Scaled:
        """Return both cores with the blocks of all neighbours but one, whose bonds come last."""
        neighbours = self._tree.neighbours[node]
        inside = [other for other in neighbours if other in self._cores]
        behind = [other for other in inside if other != towards]
        columns = ["column"] * (self._frame.legs - 1)  # x may be an operator too
        labels: list[Sequence[Hashable]] = [
            ["in", *columns, *(("x", other) for other in neighbours)],
            ["out", "in", *(("a", other) for other in inside)],
            *([("y", other), ("a", other), ("x", other)] for other in behind),
        ]
        output: list[Hashable] = ["out", *columns]
        output += [
            ("y" if other in behind else "x", other) for other in neighbours if other != towards
        ]
        output += [("a", towards), ("x", towards)] * (towards is not None)
        blocks = [self._blocks[other, node] for other in behind]
        x = split_site(self._x[node], [self._tree.sizes[node]] * self._frame.legs)
        core = contract([x, self._cores[node], *(block for block, _ in blocks)], labels, output)
        if columns:
            core = join_axes(core, [2, *[1] * (core.ndim - 2)], [0])
        core, exponent = split_exponent(core)
        return core, exponent + sum(more for _, more in blocks)

    def _balanced(self, cores: dict[int, Core]) -> tuple[dict[int, Core], int]:
        """Scale each channel to about 1 on the side of the root, which the first pass cannot see.

        The sizes are largest row sums, since the Frobenius norm would hide projectors.
        """
        sizes, balanced, total = dict[int, np.ndarray](), {}, 0
        for node in sorted(cores):
            core, exponent = split_exponent(cores[node])
            if node != self._top:
                core, more = split_exponent(scaled_axis(core, 2, sizes.pop(node)))
                exponent += more
            first = 2 + (node != self._top)
            children = [child for child in self._tree.children[node] if child in cores]
            for axis, child in enumerate(children, first):
                bounds = abs(to_dense(core)).sum(axis=1).max(axis=0)
                sizes[child] = np.moveaxis(bounds, axis - 2, 0).reshape(core.shape[axis], -1).max(1)
                core = scaled_axis(core, axis, 1 / np.where(sizes[child], sizes[child], math.inf))
            balanced[node], total = core, total + exponent
        return balanced, total
