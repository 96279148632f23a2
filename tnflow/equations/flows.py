"""How an equation moves the centre of a frame during one run."""

import abc
import collections
import enum
import itertools
import math
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from tnflow.arrays.cores import Core, values
from tnflow.arrays.scaling import Scaled
from tnflow.equations.propagators import Propagators
from tnflow.equations.signals import Scan, Signal
from tnflow.equations.terms import Term
from tnflow.errors import ConvergenceError
from tnflow.expressions.evaluation import Accuracy
from tnflow.sweep.expansion import Increment
from tnflow.sweep.local import ProjectedOperator
from tnflow.sweep.placement import place
from tnflow.sweep.right_hand_side import RightHandSide
from tnflow.sweep.sums import Sum
from tnflow.tensors.canonical.frame import Frame
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.data import TreeData

Span = tuple[float, float]
# The part of F that is no operator, at equally spaced times from one end of a step to the other.
Forcing = list[RightHandSide]

# The names of the functions among the parts of an equation.
COEFFICIENT, SOURCE = "coefficient {} of the equation", "source"
CURVE, FIELD = "the curve a", "the field f"

# The part of a step by which its ends are avoided, since a function may jump there.
_MARGIN = 1e-10


def moment(span: Span, fraction: float) -> float:
    """Return the time at a `fraction` of a step, just inside it at both ends."""
    begin, end = span
    if begin == end or 0 < fraction < 1:
        return begin + fraction * (end - begin)
    edge, other = (end, begin) if fraction else (begin, end)
    return math.nextafter(edge + _MARGIN * (other - edge), other)


def equal_parts(span: Span, parts: int) -> list[Span]:
    """Return a step cut into equal parts."""
    begin, end = span
    return list(
        itertools.pairwise([*(begin + k / parts * (end - begin) for k in range(parts)), end])
    )


def require_finite(centre: Core, span: Span) -> None:
    """Refuse a centre that has overflowed in the step over `span`."""
    if not np.isfinite(values(centre)).all():
        raise ConvergenceError(
            f"the state overflowed in the step from t = {span[0]:g} to {span[1]:g}"
        )


class Kind(enum.Enum):
    """What F consists of."""

    OPERATORS = enum.auto()
    # Operators and a source, which may be a function of t.
    SOURCE = enum.auto()
    # Operators and a function of t and Y.
    SEMILINEAR = enum.auto()
    # A function of t and Y alone.
    FIELD = enum.auto()
    # Differences of a prescribed tensor, which may be known only at the output times.
    CURVE = enum.auto()


class Flow(abc.ABC):
    """An equation bound to the tree of its unknown, with all that it caches.

    Attributes
    ----------
    like : TreeData
        The start, which gives the tree and the type of all states.
    counts : Counter
        The work done so far, for `Solution.stats`.
    projected : list of ProjectedOperator
        The operators of the equation.
    coefficients : dict
        The functions of t that multiply them, by name.
    is_complex : bool
        Whether the state is known to be complex, or to become so.
    fastest : float
        The largest `damping` per time in this step; 0 if all substeps were far from stiff.
    """

    kind: Kind
    # Whether F is known not to depend on t.
    autonomous = False
    # Whether there are no local problems, as with loops.
    has_only_gates = False
    # Whether it is known to have no terms, as in a circuit.
    is_idle = False
    # Whether the run keeps the norm at 1.
    normalizes = False
    # Whether anything but the flow changes the state.
    is_kicked = False
    # Where the run sends work that is independent.
    executor: Executor | None = None
    # What the sweeps have to conserve.
    sum: Sum | None = None

    def __init__(self, like: TreeData) -> None:
        self.like, self.tree = like, like.tree
        self.counts: collections.Counter[str] = collections.Counter()
        self.projected: list[ProjectedOperator] = []
        self.is_complex = like.is_complex
        self.fastest = 0.0
        self.coefficients: dict[str, Signal] = {}
        self._terms: dict[str, Term] = {}
        self._samples: dict[Any, Any] = {}

    @abc.abstractmethod
    def substep(self, frame: Frame, start: float, stop: float, tol: float) -> None:
        """Solve the equation, projected onto the centre of `frame`, from `start` to `stop`."""

    @abc.abstractmethod
    def increment(self, state: Canonical, start: float, stop: float) -> Increment:
        """Return about ``(stop - start) * F``, on the scale of the cores of `state`."""

    @property
    def signals(self) -> dict[str, Signal]:
        """All functions of the equation by name, each reduced to a number that depends on t."""
        return self.coefficients | {name: term.signal for name, term in self._terms.items()}

    @property
    def is_driven(self) -> bool:
        """Whether an operator has a coefficient that depends on t."""
        return bool(self.coefficients)

    @property
    def is_semilinear(self) -> bool:
        """Whether F is the sum of operators and a field."""
        return self.kind is Kind.SEMILINEAR

    @property
    def damping(self) -> float:
        """The logarithm of the largest ratio by which two modes grew apart in the last substep."""
        return 0.0

    @property
    def non_hermitian_part(self) -> float:
        """About the part of the operator that is not Hermitian."""
        return 1.0

    @property
    def only_damps(self) -> bool:
        """Whether the modes are likely to grow or decay more than they oscillate."""
        return False

    @property
    def propagators(self) -> Propagators | None:
        """The gates of the equation, if F consists of operators alone."""
        return None

    def forcing(self, span: Span, intervals: int) -> Forcing:
        """Return a source at the ends of so many `intervals`; with none, at the middle."""
        return []

    def stages(
        self,
        frame: Frame,
        span: Span,
        parts: int,
        forcing: Forcing,
        tol: float,
        with_integrals: bool = False,
    ) -> list[Scaled]:
        """Return the centre and the exponent after each of some equal `parts` of a substep.

        The frame is left as it is. The `forcing` stands for that of the equation.
        `with_integrals` may put more before them: the integrals, up to the same times, of what the
        operators alone make of the centre.
        """
        start, stages = (frame.centre, frame.exponent), []
        for part in equal_parts(span, parts):
            self.substep(frame, *part, tol)
            stages.append((frame.centre, frame.exponent))
        frame.centre, frame.exponent = start
        return stages

    def image(self, frame: Frame, span: Span, centre: Core) -> Core:
        """Return what the operators add to another `centre` in a step, to first order."""
        return 0.0 * centre

    def slope(self, state: Canonical, span: Span, forcing: Forcing) -> Increment | None:
        """Like `increment` with this `forcing`; it may lack what lies in the tangent space."""
        return self.increment(state, *span)

    def backward_substep(self, frame: Frame, start: float, stop: float, tol: float) -> None:
        """Like `substep` for a backward substep; raise if that amplifies errors beyond repair."""
        self.substep(frame, start, stop, tol)

    def scans(self, span: Span) -> list[Scan]:
        """Return the samples of each function over a run, but for a curve, which may be a table."""
        if self.kind is Kind.CURVE or span[0] == span[1]:
            return []
        amplifies = bool(self.signals) and not self.preserves_distances()
        return [Scan(signal, span, amplifies) for signal in self.signals.values()]

    def sets_in(self, before: Span, span: Span) -> bool:
        """Tell whether a part of F is known to be far stronger in `span` than just `before`."""
        return False

    def with_sum_of(self, before: Canonical, state: Canonical, span: Span) -> Canonical:
        """Return the `state` after a step over `span`, with the `sum` that it had `before`."""
        return state

    def left_sector(self, state: Canonical, tol: float) -> str | None:
        """Describe how `state` has left a sector that the equation keeps, if it has."""
        return None

    def couples_only_neighbours(self) -> bool:
        """Tell whether all terms are known to act on one node or on two neighbours."""
        return len(self.tree) < 3

    def preserves_distances(self) -> bool:
        """Tell whether the exact flow is known to neither damp nor amplify errors."""
        return False

    def couples_sites(self) -> bool | None:
        """Tell whether the equation couples sites, or return None if that cannot be seen."""
        return None

    def forget(self, keep: float) -> None:
        """Drop the values of the user's functions, except at the time `keep`."""
        self.fastest = 0.0
        self._samples = {t: value for t, value in self._samples.items() if t == keep}

    def _sampled(self, when: Any, sample: Callable[[Any], Any]) -> Any:
        if when not in self._samples:
            self._samples[when] = sample(when)
        return self._samples[when]

    def _call(
        self, name: str, t: float, *rest: Any, accuracy: Accuracy | None = None
    ) -> RightHandSide:
        self.counts["evaluations"] += 1
        term = self._terms[name]
        what = f"the value of {term.symbol} at t = {t:g}"
        return place(term(t, *rest), self.like, what, self.counts, accuracy)

    def _combine(self, *parts: tuple[float, int, RightHandSide]) -> RightHandSide:
        """Return the sum of ``weight * 2**exponent * tensor``."""
        terms = [
            (math.ldexp(weight, min(exponent, 1000)) * coefficient, term)
            for weight, exponent, tensor in parts
            for coefficient, term in tensor.terms
        ]
        return RightHandSide(self.tree, terms, self.counts)
