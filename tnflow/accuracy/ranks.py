"""The levels of a series: a limit on each bond, learnt from the singular values of the last run."""

import bisect
import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from tnflow.arrays.scaling import EPSILON
from tnflow.integrators.layered_steps import IS_SCHMIDT
from tnflow.integrators.position import Position
from tnflow.tensors.canonical.gates import schmidt_values
from tnflow.tensors.data import TreeData

# Below these multiply-adds at a node, dense or with charges, a lower rank saves no time.
_FREE_WORK, _FREE_WORK_IN_BLOCKS = 1e4, 5e5
# From this work on, charges save time.
_CHARGES_WORK = 5e4
# A level is to cost so many times the one before. All earlier ones then add half to the last.
_COST_RATIO = 3
# The least rank at the first level, and the most by which a rank grows.
_LEAST_RANK, _MOST_GROWTH = 4, 2.0
# A bond stays as it is if it cuts at this part of the accuracy, and of the worst bond's cut.
NEGLIGIBLE = 0.1
# The cutoffs of a run add up to this part of the accuracy at first, and fall by this factor.
_FIRST_CUTOFFS, FINER = 0.6, 3
# At the lowest ranks they fall up to so much faster. That is free, and the least ranks of the bonds
# could otherwise make two levels cut alike.
_FASTER = 10
# The bounds on the accuracy, beyond which cutoffs freeze the state or drown in rounding errors.
COARSEST, FINEST = 1e-2, 1e-13


@dataclasses.dataclass
class Level:
    """How a run truncates, and what it has made of that. Bonds are numbered by their lower node.

    Attributes
    ----------
    cutoffs : float
        The relative error to which the cutoffs of a run add up.
    used, tails : list
        For each bond its largest rank, and its largest last singular value while at the limit.
    """

    limits: list[int]
    cutoffs: float
    used: list[int] = dataclasses.field(default_factory=list)
    tails: list[float] = dataclasses.field(default_factory=list)

    def begin(self, is_sequel: bool) -> None:
        """Prepare to `note` a new run, or the sequel of the last."""
        if not is_sequel:
            self.used, self.tails = [1] * len(self.limits), [0.0] * len(self.limits)
        self.tails = list(self.tails)  # an earlier solution keeps its own

    def note(self, like: TreeData, position: Position, with_tails: bool) -> None:
        """Take in a state of the run. Its tails may cost a sweep of factorisations."""
        state, ranks = position.state, position.state.ranks
        self.used = [*map(max, self.used, ranks)]
        if not with_tails or state.log_norm() == -math.inf:
            return
        room, state = like.capacities(max(self.limits) + 1), state.divided(state)
        full = [k for k, limit in enumerate(self.limits) if limit <= ranks[k] and limit < room[k]]
        if full and position.control.get(IS_SCHMIDT):
            values = dict(enumerate(schmidt_values(like.frame(state))))
        else:
            y, edges = like.from_canonical(state), like.tree.named_edges
            values = {node: y.singular_values(edges[node - 1]) for node in full}
        for node in full:
            self.tails[node] = max(self.tails[node], float(min(values[node])), EPSILON)

    def conclude(self, like: TreeData) -> float:
        """Return the largest tail of the run, or what its cutoffs may have cut if that is more.

        A bond counts among the worst if it was at its limit only while nobody looked.
        """
        room, worst = like.capacities(max(self.limits) + 1), max(*self.tails, self.cutoffs)
        for node, limit in enumerate(self.limits):
            if limit <= self.used[node] and limit < room[node] and not self.tails[node]:
                self.tails[node] = worst
        return max(*self.tails, NEGLIGIBLE**2 * self.cutoffs)

    def is_stale(self, accuracy: float) -> bool:
        """Tell whether the cutoffs were meant for a far looser `accuracy`."""
        return self.cutoffs > FINER * accuracy

    def tight(self, accuracy: float) -> list[int]:
        """Return the bonds whose limits matter for a relative `accuracy`."""
        negligible = NEGLIGIBLE * min(accuracy, max(self.tails))
        return [node for node, tail in enumerate(self.tails) if tail > negligible]


def first_level(like: TreeData, accuracy: float, rank: int | None) -> Level:
    """Return the highest ranks that cost no more than low ones, and that hold the start roughly."""

    def is_last(rank: int) -> bool:
        return _work(like, like.capacities(rank + 1)) > 1 or rank not in like.capacities(rank)

    ranks = range(_LEAST_RANK, math.isqrt(int(_FREE_WORK_IN_BLOCKS * len(like.tree))))
    accuracy, uniform = min(accuracy, COARSEST), _LEAST_RANK + bisect.bisect(ranks, 0, key=is_last)
    # Two more levels must fit below the user's rank, or there would be no changes to judge it by.
    most = math.ceil(rank / _MOST_GROWTH**2) if rank else math.inf
    start = like.rounded(None, math.sqrt(accuracy)).ranks
    return Level(
        [int(min(max(uniform, needed), most)) for needed in start], first_cutoffs(accuracy)
    )


def first_cutoffs(accuracy: float) -> float:
    """Return the error to which the cutoffs of the first run add up."""
    return max(_FIRST_CUTOFFS * min(accuracy, COARSEST), FINER * FINEST)


def next_level(like: TreeData, last: Level, accuracy: float, rank: int | None) -> Level:
    """Return wider limits: the wider, the larger the singular value at which a bond was cut."""
    work, power = _work(like, last.used), 1 + max(2, *map(len, like.tree.neighbours))
    growth = min((_COST_RATIO + (_COST_RATIO - 1) / work) ** (1 / power), _MOST_GROWTH)
    is_crude = max(last.tails) ** 2 > accuracy  # so plainly that no comparison is needed
    growth = _MOST_GROWTH if is_crude else growth
    limits = [
        limit if used >= limit else max(limit, math.ceil(growth * used))
        for limit, used in zip(last.limits, last.used)
    ]
    for node in last.tight(accuracy):
        limits[node] += math.ceil(
            math.sqrt(last.tails[node] / max(last.tails)) * (growth - 1) * limits[node]
        )
    if rank:  # a last small step up to it would change too little to show the error
        limits = [rank if limit * math.sqrt(growth) > rank else limit for limit in limits]
    finer = FINER * min(max(_FREE_WORK / _products(like, last.used), 1), _FASTER)
    cutoffs = min(last.cutoffs / finer, accuracy)
    if is_crude:  # finer ones would only cost time
        cutoffs = last.cutoffs
    return Level(limits, max(cutoffs, FINEST))


def repays_charges(like: TreeData, limits: Sequence[int]) -> bool:
    """Tell whether runs at these limits are faster with charges, which `like` lacks."""
    return _products(like, like.capacities(limits)) > _CHARGES_WORK


def _work(like: TreeData, ranks: Sequence[int]) -> float:
    """Return the mean work of a node, in units of what is free."""
    return _products(like, ranks) / (_FREE_WORK_IN_BLOCKS if like.charges else _FREE_WORK)


def _products(like: TreeData, ranks: Sequence[int]) -> float:
    """Return the mean number of multiply-adds at a node, as if it were dense."""
    tree, works = like.tree, []
    for node, others in enumerate(tree.neighbours):
        bonds = [ranks[max(node, other)] for other in others]
        works.append(tree.sizes[node] ** like.legs * math.prod(bonds) * max(bonds, default=1))
    return float(np.mean(works))
