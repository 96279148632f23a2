"""The master equation of a Markov process."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tnflow.equations.flows import Flow
from tnflow.equations.kinds import Expectation, Linear
from tnflow.equations.summing_flow import SummingFlow
from tnflow.tensors.arithmetic import algebra
from tnflow.tensors.base import TreeTensor, data_of
from tnflow.tensors.build.factors import read_factors
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure.transitions import transition_matrices
from tnflow.tensors.operator import MPO
from tnflow.tensors.state import MPS, TreeState

_LEAK = (
    "the columns of a do not sum to 0, so it does not conserve probability. Take each rate off the "
    "diagonal too, also at the last state of a site; for a process that leaks, use tn.Linear(a)"
)


class Master(Linear):
    """The equation ``p' = a(t) p`` for probabilities, whose sum it conserves at any rank.

    In ``observe``, an operator or a product A gives ``sum(A p)``, so that the diagonal matrix of a
    quantity gives its mean.

    Parameters
    ----------
    a : operator or list
        The rates, whose columns sum to 0, or ``[a0, (a1, f1), ...]`` for ``a0 + f1(t) * a1 + ...``.
    """

    _takes_weighted = False

    def __init__(self, a: Any) -> None:
        super().__init__(a)

    def _unknown(self, y0: TreeTensor) -> TreeTensor:
        if not isinstance(y0, TreeState):
            raise TypeError("y0 of a master equation must be a state, with the probabilities")
        return super()._unknown(y0)

    def _flat(self) -> TreeTensor:
        a = self._operators[0][0]
        return _product(TreeData(MPS if isinstance(a, MPO) else TreeState, data_of(a).tree, []), {})

    def _flow(self, y0: TreeData) -> Flow:
        return SummingFlow(y0, 1.0, self._operators, [*map(np.ones, y0.tree.sizes)], _LEAK)

    @property
    def _can_normalize(self) -> bool:
        return False

    def _expectation(self, y0: TreeData) -> Expectation | None:
        return _mean


def _mean(p: TreeState, a: Any) -> complex:
    data = data_of(p).dense
    if not isinstance(a, Mapping):
        return (a @ data.tensor()).sum()
    sums = {f.node: np.ravel(f.matrix.sum(axis=0)) for f in read_factors(data.tree, a, "a product")}
    if len(sums) == 1:  # the state remembers one sweep for all sites
        ((node, weights),) = sums.items()
        return data.remembered(_marginals)[node] @ weights
    return _product(data, sums).conj().inner(data.tensor())


def _marginals(p: TreeData) -> dict[int, np.ndarray]:
    matrices = transition_matrices(data_of(_product(p, {})), p, {})
    return {node: matrix[0] for node, matrix in matrices.items()}


def _product(like: TreeData, vectors: Mapping[int, np.ndarray]) -> TreeState:
    """Return the product of some `vectors`, and of ones on the other nodes."""
    every = (vectors.get(node, np.ones(size)) for node, size in enumerate(like.tree.sizes))
    return like.with_cores(algebra.outer_product(like.tree, every))
