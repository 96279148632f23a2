"""Apply a layer of gates to a frame: one after the other, or all at once if they are unitary."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from tnflow.arrays.cores import (
    Core,
    join_axes,
    move_axis,
    multiply,
    slice_norms,
    split_site,
)
from tnflow.arrays.scaling import norm, split_exponent
from tnflow.errors import ConvergenceError
from tnflow.network.gates import apply_gate, gate_work
from tnflow.network.rewrites import Truncate
from tnflow.runtime.parallel import Call, results_of
from tnflow.tensors.canonical.frame import Frame
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.tree import Ranks

# Below this norm, the entries of a centre have lost digits to underflow.
_UNDERFLOW = 1e-280


class Gate(NamedTuple):
    """``matrix * 2**exponent`` on the sites of one node or two neighbours, from `as_gate`.

    `condition` is the ratio of its largest singular value to its smallest.
    """

    nodes: tuple[int, ...]
    matrix: Core
    exponent: int = 0
    is_unitary: bool = False
    condition: float = 1.0


def apply_at_centre(frame: Frame, gate: Gate, rank: Ranks | None, cutoff: float) -> float:
    """Carry the centre to a gate, apply it, and return the relative error of the truncation.

    The centre ends on the node that was the farther from it.
    """
    tree, names, error = frame.tree, frame.tree.names, 0.0
    centre = tree.node(frame.focus)
    near, *others = sorted(gate.nodes, key=lambda node: len(tree.path(centre, node)))
    frame.reach(names[near], gate)
    if others:
        (far,), matrix = others, gate.matrix
        if near != gate.nodes[0]:
            matrix = matrix.transpose(1, 0, 3, 2)
        function, arguments, _ = _call(frame, matrix, near, far, rank, cutoff, np.zeros(0))
        halves = function(*arguments)
        _put(frame, {near: halves.isometry, far: halves.rest})
        frame.focus, error = names[far], halves.error
    else:
        _put(frame, {near: multiply(gate.matrix, _core(frame, near), 0)})
    frame.centre, exponent = split_exponent(frame.centre)
    frame.exponent += exponent + gate.exponent
    return error


def apply_in_turn(frame: Frame, gates: Sequence[Gate], rank: Ranks | None, cutoff: float) -> float:
    """Apply invertible gates that commute in one sweep, so that each truncation is the best one."""
    is_backward, errors = 2 * frame.tree.node(frame.focus) >= len(frame.tree), []
    frame.centre, exponent = split_exponent(frame.centre)
    frame.exponent += exponent
    is_zero = norm(frame.centre) == 0
    for gate in sorted(gates, key=lambda gate: max(gate.nodes), reverse=is_backward):
        before = frame.exponent + gate.exponent
        errors.append(apply_at_centre(frame, gate, rank, cutoff))
        if not is_zero and math.ldexp(norm(frame.centre), frame.exponent - before) < _UNDERFLOW:
            raise ConvergenceError(
                "a gate damps the state so much more than other states that it underflows; use a "
                "smaller step size dt"
            )
    return math.hypot(*errors)


def in_schmidt_bases(frame: Frame) -> Canonical:
    """Return the tensor with its centre on the root, and the Schmidt vectors as each basis."""
    names = frame.tree.names
    for node, towards, is_outwards in frame.tree.tour():
        if not is_outwards:
            frame.apply(Truncate(names[node], names[towards]))
    return frame.snapshot()


def schmidt_values(frame: Frame) -> list[np.ndarray]:
    """Return those on the bond above each node, for a frame `in_schmidt_bases`."""
    tree, values = frame.tree, [np.zeros(0)]
    for node, parent in enumerate(tree.parents[1:], 1):
        core, axis = frame.arrays[tree.names[parent]], tree.axis(parent, node)
        values.append(slice_norms(core, axis, int(parent > 0), values[parent]))
    return values


class SchmidtForm:
    """A frame `in_schmidt_bases`, with the Schmidt values on each bond.

    These stand in for all that lies towards the root, so a gate needs only its two cores, and a
    unitary one changes only its own bond. Truncations leave the cores only nearly isometries.
    When they are `reorthogonalised`, the leading vectors of each basis stay as they are.
    """

    def __init__(self, frame: Frame) -> None:
        self._frame, self._values = frame, schmidt_values(frame)

    def apply(
        self, gates: Sequence[Gate], rank: Ranks | None, cutoff: float, executor: Executor | None
    ) -> float:
        """Apply unitary gates on disjoint nodes, each child first; return the relative error."""
        frame, pairs, calls = self._frame, [], []
        for nodes, matrix, *_ in gates:
            if len(nodes) == 1:
                _put(frame, {nodes[0]: multiply(matrix, _core(frame, nodes[0]), 0)})
            else:
                child, parent = nodes
                pairs.append(nodes)
                calls.append(
                    _call(frame, matrix, child, parent, rank, cutoff, self._values[parent])
                )
        results = results_of(calls, executor)
        for (child, parent), halves in zip(pairs, results):
            _put(frame, {child: halves.isometry, parent: halves.rest})
            self._values[child] = halves.values
        return math.hypot(*(halves.error for halves in results))


def _call(
    frame: Frame,
    matrix: Core,
    near: int,
    far: int,
    rank: Ranks | None,
    cutoff: float,
    weights: np.ndarray,
) -> Call:
    tree = frame.tree
    pair = _core(frame, near), _core(frame, far), (tree.axis(near, far), tree.axis(far, near))
    limit = rank if rank is None or isinstance(rank, int) else rank[max(near, far)]
    by_axis = {1: weights} if len(weights) else {}
    return Call(apply_gate, (matrix, *pair, limit, cutoff, by_axis), gate_work(*pair))


def _core(frame: Frame, node: int) -> Core:
    """Return a core with the index that gates act on first; an operator's other one is the last."""
    core, size = frame.arrays[frame.tree.names[node]], frame.tree.sizes[node]
    return core if frame.legs == 1 else move_axis(split_site(core, (size, size)), 1, core.ndim)


def _put(frame: Frame, cores: dict[int, Core]) -> None:
    """Undo `_core`."""
    for node, core in cores.items():
        if frame.legs == 2:
            core = join_axes(move_axis(core, core.ndim - 1, 1), [2, *[1] * (core.ndim - 2)], [0])
        frame.arrays[frame.tree.names[node]] = core
