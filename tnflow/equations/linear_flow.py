"""The flow of linear equations, by exponentials of structured local operators."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tnflow.arrays.cores import Core
from tnflow.arrays.scaling import Scaled, norm, shift
from tnflow.equations.drives import Coefficient, Drives
from tnflow.equations.flows import (
    COEFFICIENT,
    SOURCE,
    Flow,
    Forcing,
    Kind,
    Span,
    equal_parts,
    moment,
)
from tnflow.equations.propagators import Propagators
from tnflow.equations.stray_charges import stray_part
from tnflow.equations.terms import Term
from tnflow.errors import ConvergenceError
from tnflow.local.exponentials import Exponentials
from tnflow.local.forcing import ForcedProblem, interpolating
from tnflow.local.reduction import HUGE_SITE
from tnflow.sweep.expansion import Increment
from tnflow.sweep.local import LocalSum, ProjectedOperator
from tnflow.sweep.placement import place
from tnflow.sweep.right_hand_side import RightHandSide
from tnflow.tensors.arithmetic.neighbours import NeighbourTerms
from tnflow.tensors.base import data_of
from tnflow.tensors.canonical.frame import Frame
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure import norms
from tnflow.tensors.operator import TreeOperator
from tnflow.tensors.symmetry import conversion
from tnflow.tensors.symmetry.charges import Charges

Operators = Sequence[tuple[TreeOperator, Coefficient | None]]

# The most that a backward substep may, at worst, make of the error of the substep before it.
_WORST_ERROR = 1e-3
# The pieces at the end of a driven stiff step: how fast they shrink, and down to what fraction.
_SHRINKING, _SHORTEST_PIECE = 8, 1e-6


class LinearFlow(Flow):
    """``Y' = factor * sum of f(t) A Y + source``.

    In each substep the coefficients are replaced by their means, and the source by its value at the
    middle. That is symmetric in time, so each method keeps its order. With means, the part of a
    drive that only turns the phase, which grows with the number of sites, makes no error.
    """

    def __init__(
        self,
        like: TreeData,
        factor: complex,
        operators: Operators,
        source: Any,
    ) -> None:
        super().__init__(like)
        self._factor, self._source = factor, source
        matrices, coefficients = zip(*operators)
        self._operators = [
            conversion.conserving(data_of(operator), like, "the operator of the equation").tensor()
            for operator in matrices
        ]
        self.projected = [
            ProjectedOperator(data_of(operator), like.legs, self.counts)
            for operator in self._operators
        ]
        self.kind = Kind.OPERATORS if source is None else Kind.SOURCE
        self.is_complex |= factor != 1 or any(data_of(a).is_complex for a in self._operators)
        self._solver = Exponentials(self.counts)
        self._drives = Drives(coefficients, lambda k: norms.size(data_of(self._operators[k])))
        self.coefficients = {COEFFICIENT.format(k): f for k, f in self._drives.signals.items()}
        self._is_uncoupled = not any(
            term.compiler.channels.couples_sites() for term in self.projected
        )
        self._is_special = self._is_uncoupled or max(like.tree.sizes) > HUGE_SITE
        self.autonomous = not (self.is_driven or callable(source))
        if callable(source):
            self._terms[SOURCE] = Term(source, "source", like)
        elif source is not None:
            self._source = place(source, like, "source", self.counts)

    @property
    def damping(self) -> float:
        """The logarithm of the largest ratio by which two modes grew apart in the last substep."""
        return self._solver.damping

    @functools.cached_property
    def non_hermitian_part(self) -> float:
        """About the part of the operator that is not Hermitian."""
        operators = [data_of(a) for a in self._operators]
        if all(map(norms.is_hermitian, operators)):
            return 0.0
        return math.exp(
            max(map(norms.log_non_hermitian, operators)) - max(map(norms.log_size, operators))
        )

    @property
    def only_damps(self) -> bool:
        """Whether the modes are likely to grow or decay more than they oscillate."""
        return self._factor == 1 and not (self.is_complex and self.non_hermitian_part)

    @functools.cached_property
    def propagators(self) -> Propagators | None:
        """The gates of the equation, if F consists of operators alone."""
        if self.kind is not Kind.OPERATORS:
            return None
        terms = [
            NeighbourTerms.of(data_of(a), projected.compiler.channels.couples_only_neighbours)
            for a, projected in zip(self._operators, self.projected)
        ]
        weights = functools.partial(self._drives.magnus_weights, self._factor)
        return Propagators(self.like, terms, weights)

    def substep(self, frame: Frame, start: float, stop: float, tol: float) -> None:
        """Solve the equation, projected onto the centre of `frame`, from `start` to `stop`."""
        span, values = (start, stop), []
        if self._source is not None:
            values = [(stop - start) * self.forcing(span, 0)[0].at_centre(frame)]
        frame.centre, frame.exponent = self._solved(frame, span, 1, values, tol)[0]

    def forcing(self, span: Span, intervals: int) -> Forcing:
        """Return the source at the ends of so many `intervals`; with none, at the middle."""
        if not callable(self._source):
            return [] if self._source is None else [self._source]
        times = (
            [moment(span, k / intervals) for k in range(intervals + 1)]
            if intervals
            else [(span[0] + span[1]) / 2]
        )
        return [self._sampled((SOURCE, t), lambda key: self._call(*key)) for t in times]

    def stages(
        self,
        frame: Frame,
        span: Span,
        parts: int,
        forcing: Forcing,
        tol: float,
        with_integrals: bool = False,
    ) -> list[Scaled]:
        """Like `Flow.stages`, from one Krylov basis unless there are drives."""
        values = [(span[1] - span[0]) * value.at_centre(frame) for value in forcing]
        if not self.is_driven:
            return self._solved(frame, span, parts, values, tol, with_integrals=with_integrals)
        start, damping = (frame.centre, frame.exponent), 0.0
        stages = (
            self._solved(frame, span, parts, [], tol, with_integrals=True)[:parts]
            if with_integrals
            else []
        )
        for k, part in enumerate(equal_parts(span, parts)):
            cuts = self._ending(part, parts, tol) if k == parts - 1 else [0.0, 1.0]
            for begin, end in itertools.pairwise(cuts):
                scaled = [shift(value, start[1] - frame.exponent) for value in values]
                t0, t1 = ((1 - s) * part[0] + s * part[1] for s in (begin, end))
                within = (k + begin) / parts, (k + end) / parts
                (stage,) = self._solved(frame, (t0, t1), 1, scaled, tol / parts, within)
                (frame.centre, frame.exponent), damping = stage, damping + self.damping
            stages.append(stage)
        (frame.centre, frame.exponent), self._solver.damping = start, damping
        return stages

    def backward_substep(self, frame: Frame, start: float, stop: float, tol: float) -> None:
        """Like `substep` for a backward substep; raise if that amplifies errors beyond repair."""
        limit, damping = math.log(max(_WORST_ERROR / tol, 1 / _WORST_ERROR)), 0.0
        if self.damping > limit / 4:
            # The last substep was stiff, and may have damped away the very modes that would show
            # how stiff this one is, which would then be wrong without a sign. Noise has them all.
            step = self._factor * (stop - start)
            matrix = self._matrix(frame, (start, stop), isinstance(step, complex))
            noise = np.random.default_rng(0).standard_normal(frame.centre.size)
            damping = self._solver.krylov.measure_damping(matrix, noise.astype(matrix.dtype), step)
        if damping <= limit:
            self.substep(frame, start, stop, tol)
            damping = self.damping
        if damping > limit:
            self.fastest = max(self.fastest, damping / abs(stop - start))
            raise ConvergenceError(f"modes grow apart by a factor of exp({damping:.3g})")

    def increment(self, state: Canonical, start: float, stop: float) -> Increment:
        """Return about ``(stop - start) * F``, on the scale of the cores of `state`."""
        return self._with_operators(state, (start, stop), self.forcing((start, stop), 0))

    def slope(self, state: Canonical, span: Span, forcing: Forcing) -> Increment | None:
        """Like `increment` with this `forcing`; it may lack what lies in the tangent space."""
        if self._is_uncoupled:
            return Increment(self._combine(*_mixed(state, span, forcing))) if forcing else None
        return self._with_operators(state, span, forcing)

    def image(self, frame: Frame, span: Span, centre: Core) -> Core:
        """Return what the operators add to another `centre` in a step, to first order."""
        step = self._factor * (span[1] - span[0])
        is_complex = isinstance(step, complex) or centre.dtype.kind == "c"
        return step * self._matrix(frame, span, is_complex).image(centre)

    def sets_in(self, before: Span, span: Span) -> bool:
        """Tell whether a coefficient has more than doubled since the step before."""
        return self._drives.set_in(before, span)

    def forget(self, keep: float) -> None:
        """Drop the values of the user's functions, except at the time `keep`."""
        super().forget(keep)
        self._drives.forget()

    def left_sector(self, state: Canonical, tol: float) -> str | None:
        """Describe how `state` has left a sector that the equation keeps, if it has."""
        if self.like.charges or self.kind is not Kind.OPERATORS or self.preserves_distances():
            return None
        if self.is_kicked or any(data_of(a).patterns for a in self._operators):
            return None  # a kick may change charges, and finding them would make sparse sites dense
        if norm(state.cores[state.centre]) == 0 or self.like.canonical.log_norm() == -math.inf:
            return None
        weighted = (
            math.sqrt(k) * a / (norms.size(data_of(a)) or 1)
            for k, a in enumerate(self._operators, 2)
        )
        stray = stray_part(
            self.like, self.like.from_canonical(state.divided(state)), Charges.find(sum(weighted))
        )
        if stray <= tol:
            return None
        return (
            f"the equation conserves a charge, but rounding errors with other charges have grown "
            f"to {stray:.1e} of the state. Start from y0.with_charges(tn.Charges.find(operator))"
        )

    def couples_only_neighbours(self) -> bool:
        """Tell whether all terms are known to act on one node or on two neighbours."""
        channels = (operator.compiler.channels for operator in self.projected)
        return super().couples_only_neighbours() or (
            self.kind is Kind.OPERATORS and all(of.couples_only_neighbours() for of in channels)
        )

    def preserves_distances(self) -> bool:
        """Tell whether the exact flow is known to neither damp nor amplify errors."""
        return (
            self._factor == -1j
            and all(norms.is_hermitian(data_of(operator)) for operator in self._operators)
            and self._drives.seem_real()
        )

    def couples_sites(self) -> bool | None:
        """Tell whether the equation couples sites, or return None if that cannot be seen."""
        if not self._is_uncoupled:
            return True
        return False if self.kind is Kind.OPERATORS else None

    def _ending(self, span: Span, parts: int, tol: float) -> list[float]:
        """Return where to cut the last of so many `parts`, as fractions of it.

        Fast modes follow the last value of a coefficient and not its mean, so the pieces shrink
        towards the end; without that a long step is wrong by percents. With more parts they shrink
        more gently, so that two iterations differ in this error too.
        """
        cuts, rest = [0.0], 1.0
        shortest = max(tol, _SHORTEST_PIECE, 1 / (self.fastest * abs(span[1] - span[0]) or 1))
        while (rest := rest / (1 + _SHRINKING / parts)) > shortest:
            cuts.append(1 - rest)
        return [*cuts, 1.0]

    def _matrix(self, frame: Frame, span: Span, is_complex: bool) -> LocalSum:
        """Return the mean local operator, without the terms that are switched off."""
        pairs = zip(self._drives.means(span), self.projected)
        terms = [(weight, term.local(frame)) for weight, term in pairs if weight]
        return LocalSum(terms, frame, is_complex)

    def _solved(
        self,
        frame: Frame,
        span: Span,
        parts: int,
        values: Sequence[Core],
        tol: float,
        within: Span = (0.0, 1.0),
        with_integrals: bool = False,
    ) -> list[Scaled]:
        """Solve with mean coefficients, for the fractions `within` the step that `values` cover."""
        step = self._factor * (span[1] - span[0])
        is_complex = isinstance(step, complex) or any(value.dtype.kind == "c" for value in values)
        matrix = self._matrix(frame, span, is_complex)
        x = matrix.pack(frame.centre)
        forcing = interpolating([*map(matrix.pack, values)], *within) if values else x[None][:0]
        problems = [ForcedProblem(x, forcing, step, parts, tol)]
        if with_integrals:
            problems.insert(0, ForcedProblem(np.zeros_like(x), x[None], step, parts, tol))
        stages = self._solver.solve(matrix, problems, self._is_special)
        self.fastest = max(self.fastest, self.damping / (abs(step) or math.inf))
        return [(matrix.unpack(stage), frame.exponent + exponent) for stage, exponent in stages]

    def _with_operators(self, state: Canonical, span: Span, forcing: Forcing) -> Increment:
        step = self._factor * (span[1] - span[0])
        pairs = zip(self._drives.means(span), self.projected)
        operators = [(step * weight, operator) for weight, operator in pairs if weight]
        return Increment(self._combine(*_mixed(state, span, forcing)), operators)


def _mixed(
    state: Canonical, span: Span, forcing: Forcing
) -> list[tuple[float, int, RightHandSide]]:
    """Weigh the values of a forcing unequally, so that no symmetry in time makes them cancel."""
    weights = np.sqrt(np.arange(len(forcing)) + 2.0)
    weights *= (span[1] - span[0]) / (weights.sum() or 1)
    return [(weight, -state.exponent, value) for weight, value in zip(weights.tolist(), forcing)]
