"""The form in which a state on a graph is kept: cores, and weights for the rest of the network.

What lies behind a bond is approximated by a *message* of belief propagation, which is exact without
loops. In the gauge used here both messages on an edge are the same diagonal matrix, its weights.
"""

import functools
import itertools
import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import networkx as nx
import numpy as np
import scipy.special

from tnflow.arrays.cores import Core, multiply
from tnflow.arrays.factor import svd
from tnflow.arrays.scaling import ROUNDING, norm
from tnflow.graphs.lattice import Lattice, edge_of
from tnflow.tensors.tree import Edge

# The sweeps, forth and back, after which the messages are taken never to settle.
_MOST_SWEEPS = 200
# The search for another fixed point gives so much weight to the first. Within the second number of
# that, it has found nothing new.
_RIVAL_START, _SAME = 1e-3, 1e-2


class Gauged(NamedTuple):
    """The network of `cores` times ``exp(log_scale)``. The `weights` of each edge have the norm 1.

    The cores are scaled so that the messages take their network to have the norm 1.
    """

    cores: list[Core]
    weights: dict[Edge, np.ndarray]
    log_scale: float = 0.0

    @property
    def max_rank(self) -> int:
        """The largest bond."""
        return max(map(len, self.weights.values()), default=1)

    @property
    def wide_edges(self) -> frozenset[Edge]:
        """Those whose rank is above 1, which alone can close a loop."""
        return frozenset(edge for edge, weights in self.weights.items() if len(weights) > 1)

    @property
    def is_representable(self) -> bool:
        """Always true, since the scale can be spread over the cores."""
        return True

    def log_norm(self) -> float:
        """Return the logarithm of the norm, as the messages estimate it."""
        return self.log_scale

    def divided(self, other: "Gauged") -> "Gauged":
        """Return the state over the norm of `other`."""
        return self._replace(log_scale=self.log_scale - other.log_scale)


def weighted(lattice: Lattice, y: Gauged, node: int, but: Collection[int] = ()) -> np.ndarray:
    """Return a core with the roots of the weights on all bonds `but` those to some neighbours."""
    roots = [
        np.ones(1) if other in but else np.sqrt(y.weights[edge_of(node, other)])
        for other in lattice.neighbours[node]
    ]
    return y.cores[node] * functools.reduce(np.multiply.outer, roots, np.ones(()))


def settled(lattice: Lattice, y: Gauged, tol: float) -> tuple[Gauged, float]:
    """Return the same state with weights that are a fixed point to `tol`, and what they leave out.

    With loops there may be several, as for the two directions of a magnet, and each knows only its
    own branch of the state. So another is sought, from all that the first gives little weight. The
    second result is its share of the squared norm, or 1 if the messages do not settle.
    """
    messages = {(a, b): np.diag(w) for edge, w in y.weights.items() for a, b in (edge, edge[::-1])}
    sweeps = _propagate(lattice, y, messages, tol)
    first = normalised(lattice, y if sweeps == 1 else _diagonal(lattice, y, messages))
    if not sweeps or nx.is_forest(nx.Graph([(0, -1), *y.wide_edges])):
        return first, float(not sweeps)
    random, others = np.random.default_rng(0), {}
    for edge, message in messages.items():
        values, vectors = np.linalg.eigh(message)
        values = random.uniform(0.5, 1, len(values)) * _RIVAL_START + (values < values[-1])
        others[edge] = (vectors * values) @ vectors.conj().T

    def are_back() -> bool:
        return all(norm(others[edge] - message) < _SAME for edge, message in messages.items())

    sweeps = _propagate(lattice, y, others, min(tol, _SAME**2), are_back)
    if are_back() or not sweeps:
        return first, float(not sweeps)
    gain = normalised(lattice, _diagonal(lattice, y, others)).log_scale - first.log_scale
    return first, float(scipy.special.expit(2 * gain))


def normalised(lattice: Lattice, y: Gauged) -> Gauged:
    """Return the state with its scale out of the cores."""
    lengths = [_unit(weighted(lattice, y, node))[1] for node in lattice.sites]
    cores = [core / length for core, length in zip(y.cores, lengths)]
    return Gauged(cores, y.weights, y.log_scale + math.fsum(map(math.log, lengths)))


def _propagate(
    lattice: Lattice,
    y: Gauged,
    messages: dict[Edge, np.ndarray],
    tol: float,
    suffices: Callable[[], bool] = bool,
) -> int:
    """Update `messages` until they change by at most `tol`; return the sweeps, or 0 for never."""
    order = {node: k for k, node in enumerate(nx.bfs_tree(lattice.numbered, 0))}
    outwards = sorted((e for e in messages if order[e[0]] < order[e[1]]), key=lambda e: order[e[0]])
    for sweep in range(1, _MOST_SWEEPS):
        change = 0.0
        for a, b in itertools.chain((edge[::-1] for edge in outwards[::-1]), outwards):
            ket = core = y.cores[a]
            for axis, other in enumerate(lattice.neighbours[a], 1):
                ket = ket if other == b else multiply(messages[other, a], ket, axis)
            others = [axis for axis in range(core.ndim) if axis != lattice.axis(a, b)]
            new = np.tensordot(core.conj(), ket, (others, others))
            new = _unit(new + new.conj().T)[0]  # a stray phase would grow round the loops
            change, messages[a, b] = max(change, norm(new - messages[a, b])), new
        if change <= tol or suffices():
            return sweep
    return 0


def _diagonal(lattice: Lattice, y: Gauged, messages: dict[Edge, np.ndarray]) -> Gauged:
    """Change the basis of each bond, and drop the directions that its messages do not have."""
    cores, weights = list(y.cores), {}
    for a, b in lattice.edges:
        first, second = (_root(messages[edge]) for edge in ((a, b), (b, a)))
        u, values, vh = svd(first @ second.T)
        kept = np.count_nonzero(values > ROUNDING * values[0])
        u, values, vh = u[:, :kept], values[:kept], vh[:kept]
        roots = np.sqrt(values)[:, None]
        cores[a] = multiply(vh.conj() @ second / roots, cores[a], lattice.axis(a, b))
        cores[b] = multiply(u.conj().T @ first / roots, cores[b], lattice.axis(b, a))
        weights[a, b] = _unit(values)[0]
    return Gauged(cores, weights, y.log_scale)


def _root(message: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(message)
    return np.sqrt(values.clip(0))[:, None] * vectors.conj().T


def _unit(array: np.ndarray) -> tuple[np.ndarray, float]:
    if not (length := norm(array)):
        raise ValueError("the state is zero, which a GraphState cannot be")
    return array / length, length
