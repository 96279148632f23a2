"""The flow of a linear equation that conserves a sum or a trace."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from tnflow.arrays.scaling import ROUNDING, norm
from tnflow.equations.flows import Span
from tnflow.equations.linear_flow import LinearFlow, Operators
from tnflow.local.gmres import gmres
from tnflow.local.iterative import linear_solution
from tnflow.sweep.sums import Sum
from tnflow.tensors.arithmetic import algebra
from tnflow.tensors.base import data_of
from tnflow.tensors.canonical.frame import Frame
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure import norms
from tnflow.tensors.operator import TreeOperator

# A sum of squares shows a cancellation only to half the digits.
_CANCELLED = 1e-7
# The relative residual of an implicit step, and the products that are tried for it at first.
_REDUCTION, _VECTORS = 0.1, 30


class SummingFlow(LinearFlow):
    """A flow that keeps the inner product with the product of `vectors`, if the equation does.

    If it does not, that is a ``ValueError`` with the message `leak`, unless there is none.
    """

    def __init__(
        self,
        like: TreeData,
        factor: complex,
        operators: Operators,
        vectors: Sequence[np.ndarray],
        leak: str | None = None,
    ) -> None:
        super().__init__(like, factor, operators, None)
        self._leak, total = leak, Sum(like, vectors)
        self._w = like.dense.with_cores(algebra.outer_product(like.tree, total.vectors))
        if (self.is_driven or self._keeps([1.0])) and total.is_safe_for(like.canonical):
            self.sum = total

    def with_sum_of(self, before: Canonical, state: Canonical, span: Span) -> Canonical:
        """Return the end of a step without the drift that local solvers and gates leave."""
        is_kept = not self.is_driven or self._keeps(self._drives.means(span))
        return self.sum.restored(state, before) if self.sum and is_kept else state

    def relax(self, frame: Frame, step: float) -> None:
        """Take an implicit Euler `step` of the projected equation, which need not be accurate."""
        scale = self._factor * step
        matrix = self._matrix(frame, (0.0, step), isinstance(scale, complex))

        def product(x: np.ndarray, out: np.ndarray) -> None:
            matrix.apply(x, out)
            np.subtract(x, scale * out, out)

        x = matrix.pack(frame.centre)
        matrix.apply(x, slope := np.empty_like(x))
        change, residual = gmres(product, scale * slope, _REDUCTION, min(len(x), _VECTORS))
        if residual > _REDUCTION:  # as for a step that is long enough for a slow mode
            change = linear_solution(product, scale * slope, change, ROUNDING * norm(x))
        frame.centre = matrix.unpack(x + change)

    @property
    def generator(self) -> TreeOperator:
        """The operator of the right-hand side, which must be constant."""
        return self._operators[0]

    def _keeps(self, weights: Sequence[complex]) -> bool:
        """Tell whether this combination of the operators conserves the sum."""
        (gram, noise), sizes = self._leaks, np.abs(weights)
        rate = math.sqrt(abs(np.vdot(weights, gram @ weights)))
        is_kept = rate <= _CANCELLED * norm(sizes * np.sqrt(abs(gram.diagonal()))) + sizes @ noise
        if self._leak and not is_kept:
            raise ValueError(self._leak)
        return bool(is_kept)

    @functools.cached_property
    def _leaks(self) -> tuple[np.ndarray, np.ndarray]:
        """The inner products of the rows w A of the operators, and the rounding errors of those."""
        operators = [data_of(a).dense for a in self._operators]
        # In the canonical form, each row has cancelled within itself before it is squared.
        rows = [(a.tensor().H @ self._w).round(tol=0) for a in operators]
        gram = np.array([[second.inner(first) for second in rows] for first in rows])
        return gram, np.exp([*map(norms.log_noise, operators)])
