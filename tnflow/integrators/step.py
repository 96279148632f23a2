"""One step of a schedule: what each rewrite means under a flow."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

from tnflow.arrays.cores import Matrix
from tnflow.arrays.scaling import ROUNDING, norm
from tnflow.equations.flows import Flow, Kind, Span, require_finite
from tnflow.equations.propagators import Propagators
from tnflow.errors import ConvergenceError
from tnflow.integrators.basis_updates import BasisUpdates
from tnflow.integrators.position import Limits
from tnflow.network.rewrites import Augment, Bond, Evolve, Expand, Pair, Rewrite, Truncate
from tnflow.sweep import interpreter
from tnflow.sweep.expansion import Expansion, expand_all, widest
from tnflow.tensors.build.padding import padded
from tnflow.tensors.canonical.frame import Frame, truncation
from tnflow.tensors.canonical.gates import Gate, apply_in_turn
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.tree import UNLIMITED

# `Subdivide` cuts a step at the last of these fractions: at three after `Fill`, and otherwise at as
# many as the cutoff calls for.
_CUTS = (*(2.0**-power for power in range(19, 2, -2)), 3 / 8)
# The `local_tol` of those parts. A looser one would miss the tiny first weights of new directions.
_PARTS_TOL = 1e-8
# With charges, a direction makes room if its weight is below this part of what new ones would gain
# in one step. That costs as much as a step, so it is examined only in one of so many. So is a bond
# at a limit that `Converged` has learnt.
_NEGLIGIBLE, _EXCHANGE_EVERY = 0.1, 4
# The most by which a backward gate may amplify the errors that other gates have left.
_WORST_CONDITION = 1e3


def propagators_of(flow: Flow) -> Propagators:
    """Return the gates of an equation, or say why it has none."""
    if flow.propagators is None:
        raise ValueError(
            "TEBD takes only operators, and no source, Curve or Field; use tn.Adaptive(tol), "
            "tn.Splitting or tn.BUG"
        )
    if not flow.propagators.exist:
        raise ValueError(flow.propagators.obstacle())
    return flow.propagators


def growing_parts(span: Span, shortest: float) -> list[Span]:
    """Return the parts of `Subdivide`, of which the first is at least that fraction of the step."""
    begin, end = span
    inner = (begin + cut * (end - begin) for cut in _CUTS if cut >= shortest)
    return [*itertools.pairwise(dict.fromkeys([begin, *inner, end]))]


class UnstableStep(ConvergenceError):
    """The equation is too stiff for a sweep of this length."""


class Step(interpreter.Handler):
    """The step over `span`, which has the given `number` in its run and follows the step `before`.

    Attributes
    ----------
    discarded : float
        The relative weight that truncations have discarded.
    updates : BasisUpdates or None
        Those of the last `Repeat`.
    """

    def __init__(
        self, flow: Flow, span: Span, limits: Limits, number: int = 0, before: Span | None = None
    ) -> None:
        self._flow, self._span, self._limits = flow, span, limits
        self._number, self._before = number, before
        # The state at the start. A part of a step has none, and is not subdivided.
        self._start: Canonical | None = None
        self._exchanges = limits.exchange or number % _EXCHANGE_EVERY == _EXCHANGE_EVERY - 1
        self._cutoff = max(limits.cutoff, 10 * ROUNDING)
        self._expansion: Expansion | None = None
        self._augmentation: BasisUpdates | None = None
        self.updates: BasisUpdates | None = None
        self._has_filled, self.discarded = False, 0.0

    def take(self, schedule: Sequence[Rewrite], state: Canonical) -> Canonical:
        """Return `state` after the rewrites of `schedule`."""
        self._start, total = state, self._flow.sum
        is_swept = any(type(rewrite) is Evolve for rewrite in schedule)
        frame = (
            total.frame(state, self._limits.local_tol)
            if total and is_swept
            else self._flow.like.frame(state)
        )
        rank, cutoff = self._limits.cuts, self._limits.cutoff
        try:
            self.discarded = interpreter.run(schedule, frame, self, rank=rank, cutoff=cutoff)
        except UnstableStep as error:
            begin, end = self._span
            raise UnstableStep(
                f"a backward substep is unstable in the step of size {abs(end - begin):g} from "
                f"t = {begin:g}: the equation is too stiff for it. Use a smaller step size dt, "
                "tn.Adaptive(tol), or tn.BUG(order=2), which has no backward substep"
            ) from error.__cause__
        require_finite(frame.centre, self._span)
        return frame.snapshot()

    def evolve(self, frame: Frame, start: float, stop: float) -> None:
        """Solve the equation, projected onto the centre, between two fractions of the step."""
        if self.updates and self.updates.is_at(frame) and (start, stop) == (0, 1):
            frame.centre, frame.exponent = self.updates.solution
            return
        times = self._time(start), self._time(stop)
        if start < stop:
            self._flow.substep(frame, *times, self._limits.local_tol)
            return
        try:
            self._flow.backward_substep(frame, *times, self._limits.local_tol)
        except ConvergenceError as error:
            raise UnstableStep from error

    def gates(
        self, frame: Frame, edges: Sequence[Sequence[int]], start: float, stop: float
    ) -> float:
        """Apply the gates of some edges between two fractions of the step; return the error."""
        gates = propagators_of(self._flow).on(edges, self._time(start), self._time(stop))
        if stop < start and any(gate.condition > _WORST_CONDITION for gate in gates):
            raise ConvergenceError(
                f"a backward gate is unstable in the step from t = {self._span[0]:g} to "
                f"{self._span[1]:g}: the equation is too stiff for it. Use a smaller step size dt, "
                "or tn.TEBD(order=2), which has no backward gate"
            )
        self._flow.counts["products"] += len(gates)
        return self._apply(frame, gates)

    def keeps_bond(self, frame: Frame, rewrite: Expand | Truncate) -> bool:
        """Tell whether the bond is full and may not exchange directions."""
        if self._exchanges or isinstance(frame.focus, Bond | Pair):
            return False
        tree, bond = frame.tree, max(frame.tree.edge(rewrite.node, rewrite.towards))
        return frame.arrays[tree.names[bond]].shape[1] == self._widest[bond]

    def directions(self, frame: Frame, towards: int, basis: Matrix) -> Matrix:
        """Return the directions of `Expand`. F is evaluated when it is first needed."""
        if self._expansion is None:
            increment = self._flow.increment(frame.snapshot(), *self._span)
            self._expansion = Expansion(
                frame, increment, self._cutoff, self._widest, least=self._limits.least
            )
        return self._expansion.directions(frame, towards, basis)

    def augment(self, frame: Frame, rewrite: Augment) -> None:
        """Apply an `Augment` outside of `Repeat`, as in the first iteration of one."""
        if not (self._augmentation and self._augmentation.is_at(frame)):
            self._augmentation = self._basis_updates(frame)
            self._augmentation.prepare(frame, order=1, resample=True)
        self._augmentation.augment(frame, rewrite)

    def repeat(
        self, frame: Frame, order: int | None, once: Callable[[interpreter.Handler], float]
    ) -> None:
        """Update the bases until the solution in them has converged."""
        self.updates = self._basis_updates(frame)
        self.updates.converge(frame, order, once)

    def needs_bridge(self) -> bool:
        """Tell whether some term may act beyond a pair of neighbours."""
        return not self._flow.couples_only_neighbours()

    def fill(self, frame: Frame) -> float:
        """Bring all bonds to the rank; return the relative error of making room in them."""
        flow, number, error = self._flow, self._number, 0.0
        sets_in = self._before is not None and flow.sets_in(self._before, self._span)
        # A direction cannot turn into another sector, so with charges the exchange never ends.
        is_due = flow.like.charges and (number < _EXCHANGE_EVERY or number % _EXCHANGE_EVERY == 0)
        if self._before and not (sets_in or is_due):
            return 0.0
        largest = frame.snapshot().max_rank
        rank = self._limits.rank or largest
        if self._before and largest < rank:  # then the bonds hold all that there is
            return 0.0
        if (sets_in or is_due) and largest == rank:
            error = self._make_room(frame, rank)
        state, capacities = frame.snapshot(), flow.like.capacities(rank)
        if any(core.shape[1] < most for core, most in zip(state.cores[1:], capacities[1:])):
            increment = flow.increment(state, *self._span)
            state, _ = expand_all(
                flow.like, state, increment, 10 * ROUNDING, rank, self._limits.least
            )
            frame.restore(padded(flow.tree, state, rank, 0))
            # A source or a field may be known only at the times for which a plain step asks.
            self._has_filled = (sets_in or not self._before) and flow.kind is Kind.OPERATORS
        return error

    def subdivided(self, frame: Frame) -> list["Step"]:
        """Return the growing parts of the step, if the bonds were far too thin for all of it."""
        if self._start is None or self._flow.kind is Kind.CURVE:
            return []
        limits, cores = self._flow.tree.by_bond(self._limits.ranks or UNLIMITED), self._start.cores
        outside = self._expansion.found if self._expansion else {}
        bonds = ((max(edge), found) for edge, found in outside.items())
        lacking = {bond: found for bond, found in bonds if cores[bond].shape[1] < limits[bond]}
        most = max(lacking.values(), default=0.0)
        is_thin = any(cores[b].shape[1] == 1 for b in lacking)
        # From an eigenstate of the coupling, an expansion finds nothing until the sites have moved.
        if is_thin and most <= self._cutoff and not self._before and self._flow.couples_sites():
            most = 1.0
        # It misses about the square of what it finds, and that should be the cutoff.
        shortest = math.sqrt(self._cutoff) / (most or ROUNDING)
        if not self._before and self._expansion and self._expansion.exhausted:
            shortest *= math.sqrt(self._cutoff)  # with too few samples it misses the first power
        if len(spans := growing_parts(self._span, _CUTS[-3] if self._has_filled else shortest)) < 2:
            return []
        frame.restore(self._start)
        finer = self._limits._replace(local_tol=min(self._limits.local_tol, _PARTS_TOL))
        return [
            Step(self._flow, span, finer, self._number, before)
            for span, before in zip(spans, [self._before, *spans])
        ]

    def _apply(self, frame: Frame, gates: Sequence[Gate]) -> float:
        return apply_in_turn(frame, gates, self._limits.cuts, self._limits.cutoff)

    @functools.cached_property
    def _widest(self) -> Sequence[int]:
        """Return how far an expansion may go on each bond."""
        like = self._flow.like
        limits = like.tree.by_bond(self._limits.ranks or UNLIMITED)
        return [*map(widest, limits)] if self._exchanges else like.capacities(limits)

    def _time(self, fraction: float) -> float:
        begin, end = self._span
        return end if fraction == 1 else begin + fraction * (end - begin)

    def _basis_updates(self, frame: Frame) -> BasisUpdates:
        return BasisUpdates(self._flow, frame, self._span, self._limits, not self._before)

    def _make_room(self, frame: Frame, rank: int) -> float:
        """Cut the directions of negligible weight from full bonds, and return the error."""
        flow, tree, state = self._flow, self._flow.tree, frame.snapshot()
        found = None
        if flow.like.charges:
            increment = flow.increment(state, *self._span)
            found = expand_all(flow.like, state, increment, math.inf)[1].found
        length, errors = norm(frame.centre), []
        for rewrite in truncation(tree):
            edge = tree.edge(rewrite.towards, rewrite.node)
            negligible = _NEGLIGIBLE * min(found[edge], 1) if found else self._limits.local_tol
            is_full = state.cores[edge[0]].shape[1] >= rank
            errors.append(frame.apply(rewrite, None, negligible if is_full else 0.0))
        frame.centre = frame.centre * (length / (norm(frame.centre) or 1))
        return math.hypot(*errors)
