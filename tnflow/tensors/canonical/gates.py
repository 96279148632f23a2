"""Apply a layer of gates to a frame: one after the other, or all at once if they are unitary."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from tnflow.arrays.cores import Core, multiply, slice_norms
from tnflow.arrays.scaling import norm, split_exponent
from tnflow.errors import ConvergenceError
from tnflow.network.rewrites import Truncate
from tnflow.runtime.parallel import results_of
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
    tree, centre = frame.tree, frame.tree.node(frame.focus)
    nodes = sorted(gate.nodes, key=lambda node: len(tree.path(centre, node)))
    matrix = gate.matrix if nodes[0] == gate.nodes[0] else gate.matrix.transpose(1, 0, 3, 2)
    frame.reach(tree.names[nodes[0]], gate)
    error = frame.gate(matrix, tuple(tree.names[node] for node in nodes), rank, cutoff)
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
        frame, names, pairs, calls = self._frame, self._frame.tree.names, [], []
        for (child, *parents), matrix, *_ in gates:
            if not parents:
                frame.put(names[child], multiply(matrix, frame.site_first(names[child])[0], 0))
            for parent in parents:
                weights = {1: self._values[parent]} if parent else {}
                ends = names[child], names[parent]
                pairs.append((child, parent))
                calls.append(
                    frame.gate_call(matrix, *ends, rank=rank, cutoff=cutoff, weights=weights)
                )
        results = results_of(calls, executor)
        for (child, parent), halves in zip(pairs, results):
            frame.put(names[child], halves.isometry)
            frame.put(names[parent], halves.rest)
            self._values[child] = halves.values
        return math.hypot(*(halves.error for halves in results))
