"""The simple update: gates on a graph, with the weights of the other bonds as the environment."""

import math
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from tnflow.arrays.cores import move_axis, multiply
from tnflow.arrays.factor import qr, triangle_of
from tnflow.arrays.scaling import LOG_2, norm
from tnflow.errors import ConvergenceError
from tnflow.graphs.gauge import Gauged, settled
from tnflow.graphs.lattice import Lattice, edge_of
from tnflow.network.gates import apply_gate
from tnflow.runtime.parallel import Call, results_of
from tnflow.tensors.arithmetic.circuits import ReadGate
from tnflow.tensors.canonical.gates import Gate

# Weights are inverted, so those at the rounding level are always cut.
_LEAST_CUTOFF = 1e-13
# In a run the weights only decide what is cut, so they need not be more accurate.
ROUGH = 1e-3
# Other gates than unitary ones move the weights, which are then checked after so many layers.
_UNITARY, _UNCHECKED = 1e-9, 8


def placed(shape: Any, read: Iterable[Sequence[ReadGate]]) -> list[Gate]:
    """Return dense gates on the nodes of a lattice or a cell, from those of `read_gates`."""
    found, lengths = [], dict[bytes, float]()
    for (name, nodes, ((matrix, string), *parts), exponent), *others in read:
        if others or parts or string or not (places := shape.places(nodes)):
            raise ValueError(f"{name} must be one matrix on a site or on an edge")
        if (key := matrix.tobytes()) not in lengths:
            square = matrix.conj().T @ matrix
            is_unitary = norm(square - square[0, 0] * np.eye(len(square))) < _UNITARY
            lengths[key] = is_unitary * norm(matrix[0])
        if length := lengths[key]:  # so that the cores keep their scale
            matrix, exponent = matrix / length, exponent + math.log2(length)  # type: ignore[assignment]
        array = matrix.reshape([shape.sizes[node] for node in places[0]] * 2)
        found += [Gate(place, array, exponent, bool(length)) for place in places]
    return found


def updated(
    lattice: Lattice,
    y: Gauged,
    gates: Iterable[Gate],
    rank: int | None,
    cutoff: float,
    executor: Executor | None = None,
) -> tuple[Gauged, float]:
    """Return the state after some gates, and the relative error that the weights show."""
    cores, weights, log_scale = list(y.cores), dict(y.weights), y.log_scale
    errors, is_unitary = [], True

    def side(node: int, other: int) -> tuple:
        around = [weights[edge_of(node, k)] for k in lattice.neighbours[node] if k != other]
        return cores[node], lattice.axis(node, other), around

    for number, layer in enumerate(layers := in_layers(gates), 1):
        pairs, calls = [], []
        for gate in layer:
            log_scale += LOG_2 * gate.exponent
            is_unitary = is_unitary and gate.is_unitary
            if len(gate.nodes) == 1:
                cores[gate.nodes[0]] = multiply(gate.matrix, cores[gate.nodes[0]], 0)
                continue
            a, b = gate.nodes
            arguments = gate.matrix, side(a, b), side(b, a), rank, max(cutoff, _LEAST_CUTOFF)
            work = (cores[a].size + cores[b].size) * len(cores[a]) * len(weights[edge_of(a, b)])
            pairs.append((a, b))
            calls.append(Call(_on_edge, arguments, work))
        for (a, b), (*pair, values, error) in zip(pairs, results_of(calls, executor)):
            (cores[a], cores[b]), weights[edge_of(a, b)] = pair, values / norm(values)
            log_scale += math.log(norm(values))
            errors.append(error)
        if not is_unitary and (number == len(layers) or number % _UNCHECKED == 0):
            y = _whole(lattice, Gauged(cores, weights, log_scale))
            cores, weights, log_scale = list(y.cores), dict(y.weights), y.log_scale
    return Gauged(cores, weights, log_scale), math.hypot(*errors)


def _whole(lattice: Lattice, y: Gauged) -> Gauged:
    """Return `y` with settled weights, unless they would let the next cut lose a branch of it."""
    y, share = settled(lattice, y, ROUGH)
    if share > ROUGH:
        raise ConvergenceError(
            "the state has two branches, as a magnet has, and on a graph with loops the simple "
            "update would keep only one. Start from a state that breaks the symmetry, or use "
            "h.on(tree) and y.on(tree)"
        )
    return y


def in_layers(gates: Iterable[Gate]) -> list[list[Gate]]:
    """Return the gates in layers without a common node, each as early as it can act."""
    layers: list[list[Gate]] = []
    reached: dict[int, int] = {}
    for gate in gates:
        depth = max(reached.get(node, 0) for node in gate.nodes)
        layers += [[]] * (depth == len(layers))
        layers[depth].append(gate)
        reached |= dict.fromkeys(gate.nodes, depth + 1)
    return layers


def _on_edge(
    gate: np.ndarray, first: tuple, second: tuple, rank: int | None, cutoff: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Return the two new cores, the singular values and the error.

    The gate acts on the triangular factors of the weighted cores. Each new core is the old pair,
    projected onto the other side's new basis, so that the weights need not be divided out again.
    """
    (core_a, factor_a), (core_b, factor_b) = _reduced(*first), _reduced(*second)
    left, rest, values, error = apply_gate(gate, factor_a, factor_b, (1, 1), rank, cutoff, {})
    if not values.any():
        raise ValueError("a gate has made the state zero, which a GraphState cannot be")
    # The rows of `rest` are the less orthogonal the smaller they are.
    basis, triangle = qr(rest.transpose(0, 2, 1).reshape(-1, len(values)))
    phases = triangle.diagonal() / abs(triangle.diagonal())
    right = (basis * phases).reshape(len(rest), -1, len(values))
    scales = 1 / np.sqrt(values * norm(values))
    sides = (
        (core_a, first[1], gate, factor_b, right),
        (core_b, second[1], gate.transpose(1, 0, 3, 2), factor_a, left.transpose(0, 2, 1)),
    )
    cores = []
    for core, axis, matrix, factor, other in sides:
        *around, size, bond = core.shape
        overlap = factor[None] @ (other.conj() * scales)[:, None]  # (out, in, bond, new bond)
        small = matrix.transpose(2, 0, 1, 3).reshape(size**2, -1) @ overlap.reshape(
            -1, bond * len(values)
        )
        small = small.reshape(size, size, bond, -1).swapaxes(1, 2).reshape(size * bond, -1)
        new = (core.reshape(-1, size * bond) @ small).reshape(*around, size, -1)
        cores.append(move_axis(move_axis(new, len(around), 0), new.ndim - 1, axis))
    return cores[0], cores[1], values, error


def _reduced(
    core: np.ndarray, axis: int, around: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return a core with its site and bond last, and its factor as (site, bond, rest)."""
    core = np.ascontiguousarray(
        core.transpose(*range(1, axis), *range(axis + 1, core.ndim), 0, axis)
    )
    weights = np.ones(1)
    for more in around:
        weights = (weights[:, None] * more).ravel()
    rows = np.sqrt(weights)[:, None] * core.reshape(len(weights), -1)
    factor = triangle_of(rows) if rows.shape[0] > rows.shape[1] else rows
    return core, factor.T.reshape(*core.shape[-2:], -1)
