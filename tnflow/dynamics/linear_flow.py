"""The flow of linear equations, by Krylov exponentials of structured local operators."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tnflow.dynamics.flows import Flow
from tnflow.dynamics.leaks import stray_part
from tnflow.dynamics.signals import SAMPLES, Signal
from tnflow.errors import ConvergenceError
from tnflow.formats import conversion, norms
from tnflow.formats.base import data_of
from tnflow.formats.charges import Charges
from tnflow.formats.data import TreeData
from tnflow.formats.frame import Frame
from tnflow.formats.gauge import Canonical
from tnflow.formats.lazy import Expression, Product
from tnflow.formats.operator import TreeOperator
from tnflow.linalg import threads
from tnflow.linalg.checks import as_scalar
from tnflow.linalg.krylov import Krylov
from tnflow.linalg.scaling import norm
from tnflow.sweep.given import Given
from tnflow.sweep.local import LocalSum, ProjectedOperator
from tnflow.sweep.placement import place
from tnflow.sweep.probe import Probe

Coefficient = Callable[[float], complex]

# Three-point Gauss quadrature on [0, 1]: nodes and weights.
_GAUSS = ((0.5 - math.sqrt(0.15), 5 / 18), (0.5, 8 / 18), (0.5 + math.sqrt(0.15), 5 / 18))
# The most that a backward substep may, at worst, make of the error of the substep before it.
_WORST_ERROR = 1e-3
# A large source is sampled less densely, so that its values have about so many entries in all.
_SCANNED_ENTRIES = 3 * 10**8


class LinearFlow(Flow):
    """``Y' = factor * sum of f(t) A Y + source``.

    In each substep the coefficients are replaced by their means, and the source by its value at the
    middle. That is symmetric in time, so each method keeps its order. With means, the part of a
    drive that only turns the phase, which grows with the number of sites, makes no error.
    """

    may_change_direction, has_signals = False, True

    def __init__(
        self,
        like: TreeData,
        factor: complex,
        operators: Sequence[tuple[TreeOperator, Coefficient | None]],
        source: Any,
    ) -> None:
        super().__init__(like)
        self._factor, self._source = factor, source
        given, self._coefficients = zip(*operators)
        self._operators = [
            conversion.conserving(data_of(operator), like, "the operator of the equation").tensor()
            for operator in given
        ]
        self.projected = [
            ProjectedOperator(data_of(operator), like.legs, self.counts)
            for operator in self._operators
        ]
        self.has_given_tensors = source is not None
        self.is_complex |= factor != 1 or any(data_of(a).is_complex for a in self._operators)
        self._krylov = Krylov(self.counts)
        self.autonomous = not any(map(callable, (source, *self._coefficients)))
        if source is not None and not callable(source):
            self._source = place(source, like, "source", self.counts)

    def substep(self, frame: Frame, start: float, stop: float, tol: float) -> None:
        """Solve the equation, projected onto the centre of `frame`, from `start` to `stop`."""
        weights, source = self._frozen(start, stop)
        inflow = None if source is None else source.at_centre(frame) / self._factor
        step = self._factor * (stop - start)
        is_complex = isinstance(step, complex) or (inflow is not None and inflow.dtype.kind == "c")
        matrix = self._matrix(frame, weights, is_complex)
        x = matrix.pack(frame.centre)
        with threads.widen(matrix.work):
            if inflow is None:
                x, exponent = self._krylov.exponential(matrix, x, step, tol)
            else:
                x, exponent = self._krylov.affine(matrix, x, matrix.pack(inflow), step, tol)
        frame.centre = matrix.unpack(x)
        frame.exponent += exponent

    def backward_substep(self, frame: Frame, start: float, stop: float, tol: float) -> None:
        """Like `substep` for a backward substep; raise if that amplifies errors beyond repair."""
        limit, damping = math.log(max(_WORST_ERROR / tol, 1 / _WORST_ERROR)), 0.0
        if self._krylov.damping > limit / 4:
            # The last substep was stiff, and may have damped away the very modes that would show
            # how stiff this one is. Noise has them all.
            step = self._factor * (stop - start)
            matrix = self._matrix(frame, self._frozen(start, stop)[0], isinstance(step, complex))
            noise = np.random.default_rng(0).standard_normal(frame.centre.size)
            damping = self._krylov.measure_damping(matrix, noise.astype(matrix.dtype), step)
        if damping <= limit:
            self.substep(frame, start, stop, tol)
            damping = self._krylov.damping
        if damping > limit:
            raise ConvergenceError(f"modes grow apart by a factor of exp({damping:.3g})")

    def increment(self, state: Canonical, start: float, stop: float) -> Given:
        """Return about ``(stop - start) * F``, on the scale of the cores of `state`."""
        weights, source = self._frozen(start, stop)
        y = self.like.with_cores(state.cores)
        products = Expression(
            (self._factor * weight, Product("@", operator, y))
            for weight, operator in zip(weights, self._operators)
        )
        parts = [(stop - start, 0, place(products, self.like, "the operator"))]
        if source is not None:
            parts.append((stop - start, -state.exponent, source))
        return self._combine(*parts)

    def signals(self, start: float) -> list[Signal]:
        """Return the coefficients, and a number that changes whenever the source does."""
        signals = [
            Signal(functools.partial(_value, f), norms.size(data_of(operator)))
            for operator, f in zip(self._operators, self._coefficients)
            if f is not None
        ]
        if callable(self._source):
            probe = Probe(self.like.dense)
            samples = _SCANNED_ENTRIES // probe.cost(self._source(start), "source")
            signals.append(
                Signal(
                    lambda t: probe(self._source(t), "source"),
                    None,
                    min(max(samples, 100), SAMPLES),
                )
            )
        return signals

    def leak(self, state: Canonical, tol: float) -> str | None:
        """Describe how `state` has left a sector that the equation keeps, if it has."""
        if self.like.charges or self._source is not None or self.preserves_distances():
            return None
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
        return self._source is None and all(own.couples_only_neighbours() for own in channels)

    def preserves_distances(self) -> bool:
        """Tell whether the exact flow is known to neither damp nor amplify errors."""
        return (
            self._factor == -1j
            and all(norms.is_hermitian(data_of(operator)) for operator in self._operators)
            and not any(weight.imag for weights, _ in self._samples.values() for weight in weights)
        )

    def couples_sites(self) -> bool | None:
        """Tell whether the equation couples sites, or return None if that cannot be seen."""
        if any(operator.compiler.channels.couples_sites() for operator in self.projected):
            return True
        return False if self._source is None else None

    def _matrix(self, frame: Frame, weights: Sequence[complex], is_complex: bool) -> LocalSum:
        """Return the local operator, without the terms that are switched off."""
        terms = [
            (weight, term.local(frame)) for weight, term in zip(weights, self.projected) if weight
        ]
        return LocalSum(terms, frame, is_complex)

    def _frozen(self, start: float, stop: float) -> tuple[list[complex], Given | None]:
        """Return the coefficients and the source for a substep, in either direction."""
        return self._sampled((start, stop) if start < stop else (stop, start), self._freeze)

    def _freeze(self, window: tuple[float, float]) -> tuple[list[complex], Given | None]:
        low, high = window
        means = [
            1.0
            if f is None
            else sum(w * _value(f, low + node * (high - low)) for node, w in _GAUSS)
            for f in self._coefficients
        ]
        if callable(self._source):
            return means, self._call(self._source, "source", (low + high) / 2)
        return means, self._source


def _value(coefficient: Coefficient, t: float) -> complex:
    return as_scalar(coefficient(t), f"the value of a coefficient at t = {t:g}")
