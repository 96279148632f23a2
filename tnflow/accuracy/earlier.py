"""What a series leaves in its solution, so that another can go on from there.

An error that no observed value has shown yet may show later. So the new series continues the last
few runs, each from its own end, and makes any finer run from the very start.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from tnflow.equations.kinds import InitialValueProblem
from tnflow.graphs.sums import SumOfProducts, size_of
from tnflow.runs.solution import Solution
from tnflow.tensors.base import TreeTensor, data_of
from tnflow.tensors.measure import norms
from tnflow.tensors.operator import TreeOperator

# A state, and the logarithm of what normalisation has divided out of it.
End = tuple[TreeTensor, float]
_AS_EXACT = "To take its last state as exact, pass solution.state"
# A finer run may end so many times as far from the solution as the cruder ones did.
_FARTHEST = 4


@dataclasses.dataclass(frozen=True)
class Earlier:
    """The entry ``stats["series"]`` of a solution.

    Attributes
    ----------
    origin, start
        The time and the state with which it all began.
    sizes : list of float
        Those of the operators, by which another equation is told.
    levels : list of dict
        Up to that of the best run.
    is_stiff, order, dt
        The scheme of that run, and its step.
    ends : dict
        The `End` of cruder runs, by how many levels and finenesses they lie above the best.
    """

    origin: float
    start: TreeTensor
    sizes: list[float]
    levels: list[dict[str, Any]]
    is_stiff: bool
    order: int
    dt: float
    ends: dict[tuple[int, int], End]

    @classmethod
    def of(cls, solution: Solution) -> "Earlier":
        """Return what `solution` has kept, with its own end among the others."""
        kept = solution.stats.get("series")
        if not isinstance(kept, Mapping) or kept.keys() != cls.__annotations__.keys():
            raise ValueError(
                "y0 is a solution without a series of runs, so error bars could not include its "
                f"errors. {_AS_EXACT}"
            )
        return cls(**{**kept, "ends": kept["ends"] | {(0, 0): end_of(solution)}})

    def require_same(self, problem: InitialValueProblem) -> None:
        """Refuse an equation with other operators."""
        sizes = sizes_of(problem)
        if len(sizes) != len(self.sizes) or not all(map(math.isclose, sizes, self.sizes)):
            raise _another_equation()

    def require_near(self, state: TreeTensor, accuracy: float) -> None:
        """Refuse a finer run from the start if its `state` shows another equation at work."""
        best = self.ends[0, 0][0].without_charges()
        *cruder, new = (
            best.distance(other.without_charges())
            for other in (*(end for end, _ in self.ends.values()), state)
        )
        if new > _FARTHEST * max(cruder) + accuracy * best.norm():
            raise _another_equation()


def end_of(solution: Solution) -> End:
    """Return the last state of a solution, with its log factor."""
    level = data_of(solution.state).log_norm
    return solution.state, solution.log_norm - level if level > -math.inf else 0.0


def sizes_of(problem: InitialValueProblem) -> list[float]:
    """Return the size of each operator of an equation."""
    parts = (a for a in problem.parts.values() if isinstance(a, TreeOperator | SumOfProducts))
    return [size_of(a) if isinstance(a, SumOfProducts) else norms.size(data_of(a)) for a in parts]


def _another_equation() -> ValueError:
    return ValueError(
        "y0 is a solution of another equation, but finer runs have to begin where it began. Give "
        f"one equation for all times, whose terms are switched by drives. {_AS_EXACT}"
    )
