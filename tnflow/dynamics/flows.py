"""How each kind of equation moves the centre of a frame, during one run."""

import abc
import collections
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tnflow.formats.base import TreeTensor
from tnflow.formats.gauge import Scaled
from tnflow.formats.lazy import Expression, Product
from tnflow.formats.operator import TreeOperator
from tnflow.linalg import runge_kutta, threads
from tnflow.linalg.checks import as_scalar
from tnflow.linalg.krylov import Krylov
from tnflow.linalg.scaling import norm, shift
from tnflow.sweep.channels import Channels
from tnflow.sweep.frame import Frame
from tnflow.sweep.given import Given
from tnflow.sweep.local import LocalSum, OperatorTerm
from tnflow.sweep.placement import place

Coefficient = Callable[[float], complex]

# The eighth difference over a step vanishes rapidly for a smooth function, but not across a jump.
# The outer nodes lie just inside, so that a jump at an output time costs nothing.
_JUMP_NODES = np.linspace(1e-12, 1 - 1e-12, 9).tolist()


class Flow(abc.ABC):
    """An equation bound to the tree of its unknown, with all that it caches.

    Attributes
    ----------
    like : TreeTensor
        The start, which gives the tree and the type of all states.
    counts : Counter
        The work done so far, for `Solution.stats`.
    """

    # Whether F does not depend on t; whether backward substeps can be unstable.
    autonomous = False
    amplifies = True

    def __init__(self, like: TreeTensor) -> None:
        self.like, self.tree = like, like._tree
        self.counts: collections.Counter[str] = collections.Counter()
        self._samples: dict[float, Any] = {}

    @abc.abstractmethod
    def advance(self, frame: Frame, start: float, stop: float, tol: float) -> None:
        """Solve the equation, projected onto the centre of `frame`, from `start` to `stop`."""

    @abc.abstractmethod
    def increment(self, state: Scaled, start: float, stop: float) -> Given:
        """Return about ``(stop - start) * F``, on the scale of the cores of `state`."""

    def jump_error(self, state: Scaled, start: float, stop: float) -> float:
        """Return the relative error from a jump in t that the substeps could pass over unseen."""
        return 0.0

    def preserves_distances(self) -> bool:
        """Tell whether the exact flow is known to neither damp nor amplify errors."""
        return False

    def couples_sites(self) -> bool:
        """Tell whether the equation is known to have an operator that couples sites."""
        return False

    def tensor(self, state: Scaled) -> Any:
        """Return a state or operator of the user's type."""
        return self.like._from_scaled(self.tree, state)

    def forget(self, keep: float) -> None:
        """Drop the values of the user's functions, except at the time `keep`."""
        self._samples = {t: value for t, value in self._samples.items() if t == keep}

    def _sampled(self, t: float, sample: Callable[[float], Any]) -> Any:
        if t not in self._samples:
            self._samples[t] = sample(t)
        return self._samples[t]

    def _call(self, function: Callable[..., Any], name: str, t: float, *rest: Any) -> Given:
        self.counts["evaluations"] += 1
        return place(
            function(t, *rest), self.like, f"the value of {name} at t = {t:g}", self.counts
        )

    def _project(self, tensor: Given, frame: Frame) -> np.ndarray:
        return shift(tensor.project(frame.region, frame.isometry), -frame.exponent)

    def _combine(self, *parts: tuple[float, int, Given]) -> Given:
        """Return the sum of ``weight * 2**exponent * tensor``."""
        terms = [
            (math.ldexp(weight, min(exponent, 1000)) * own, term)
            for weight, exponent, tensor in parts
            for own, term in tensor.terms
        ]
        return Given(self.tree, terms, self.counts)


class LinearFlow(Flow):
    """``Y' = factor * sum of f(t) A Y + source``, by Krylov exponentials.

    Coefficients and source are taken at the middle of each substep. That is symmetric in time, so
    each method keeps its order.
    """

    def __init__(
        self,
        like: TreeTensor,
        factor: complex,
        operators: Sequence[tuple[TreeOperator, Coefficient | None]],
        source: Any,
    ) -> None:
        super().__init__(like)
        self._factor, self._source = factor, source
        self._operators, self._coefficients = zip(*operators)
        self._channels = [Channels.of(op, on_operator=like._legs == 2) for op in self._operators]
        self._terms = [OperatorTerm(channels, self.counts) for channels in self._channels]
        self._krylov = Krylov(self.counts)
        self.autonomous = not any(map(callable, (source, *self._coefficients)))
        if source is not None and not callable(source):
            self._source = place(source, like, "source", self.counts)

    def advance(self, frame: Frame, start: float, stop: float, tol: float) -> None:
        """Solve the equation, projected onto the centre of `frame`, from `start` to `stop`."""
        weights, source = self._sampled((start + stop) / 2, self._sample)
        inflow = None if source is None else self._project(source, frame) / self._factor
        step = self._factor * (stop - start)
        terms = [(weight, term.local(frame)) for weight, term in zip(weights, self._terms)]
        is_complex = isinstance(step, complex) or np.iscomplexobj(inflow)
        matrix = LocalSum(terms, frame.centre, is_complex)
        vector = matrix.flatten(frame.centre)
        with threads.widen(matrix.work):
            if inflow is None:
                vector, exponent = self._krylov.exponential(matrix, vector, step, tol)
            else:
                vector, exponent = self._krylov.affine(
                    matrix, vector, matrix.flatten(inflow), step, tol
                )
        frame.centre, frame.exponent = vector.reshape(frame.centre.shape), frame.exponent + exponent

    def increment(self, state: Scaled, start: float, stop: float) -> Given:
        """Return about ``(stop - start) * F``, on the scale of the cores of `state`."""
        weights, source = self._sampled((start + stop) / 2, self._sample)
        y = self.like._new(self.tree, state.cores)
        products = Expression(
            (self._factor * weight, Product("@", operator, y))
            for weight, operator in zip(weights, self._operators)
        )
        parts = [(stop - start, 0, place(products, self.like, "the operator"))]
        return self._combine(
            *parts, *([] if source is None else [(stop - start, -state.exponent, source)])
        )

    def jump_error(self, state: Scaled, start: float, stop: float) -> float:
        """Return the relative error from a jump in t that the substeps could pass over unseen."""
        if self.autonomous:
            return 0.0
        weights, sources = zip(*(self._sample(start + at * (stop - start)) for at in _JUMP_NODES))
        jumps = zip(np.transpose(weights), self._operators, self._coefficients)
        rate = sum(_jump(values) * operator._typical_size for values, operator, f in jumps if f)
        if callable(self._source):
            frame = Frame(self.tree, state)
            inflows = np.array([self._project(source, frame) for source in sources])
            rate += _jump(inflows) / (norm(frame.centre) or 1.0)
        return rate * abs(stop - start) / 8

    def preserves_distances(self) -> bool:
        """Tell whether the exact flow is known to neither damp nor amplify errors."""
        return (
            self._factor == -1j
            and all(operator._is_hermitian for operator in self._operators)
            and not any(weight.imag for weights, _ in self._samples.values() for weight in weights)
        )

    def couples_sites(self) -> bool:
        """Tell whether the equation is known to have an operator that couples sites."""
        return any(channels.couples_sites() for channels in self._channels)

    def _sample(self, t: float) -> tuple[list[complex], Given | None]:
        weights = [
            1.0 if f is None else as_scalar(f(t), f"the value of a coefficient at t = {t:g}")
            for f in self._coefficients
        ]
        return weights, self._call(self._source, "source", t) if callable(
            self._source
        ) else self._source


class CurveFlow(Flow):
    """``Y' = A'(t)``, whose substeps have a closed form (Theorem 4.1)."""

    amplifies = False

    def __init__(self, like: TreeTensor, curve: Callable[[float], Any]) -> None:
        super().__init__(like)
        self._curve = curve

    def advance(self, frame: Frame, start: float, stop: float, tol: float) -> None:
        """Add the projection of ``A(stop) - A(start)`` to the centre of `frame`."""
        before, after = (self._project(self._at(t), frame) for t in (start, stop))
        frame.centre = frame.centre + (after - before)

    def increment(self, state: Scaled, start: float, stop: float) -> Given:
        """Return ``A(stop) - A(start)``, on the scale of the cores of `state`."""
        return self._combine(
            (1, -state.exponent, self._at(stop)), (-1, -state.exponent, self._at(start))
        )

    def _at(self, t: float) -> Given:
        return self._sampled(t, lambda t: self._call(self._curve, "a", t))


class FieldFlow(Flow):
    """``Y' = f(t, Y)``, by Runge-Kutta substeps (section 6.1 of the paper)."""

    def __init__(self, like: TreeTensor, field: Callable[[float, Any], Any]) -> None:
        super().__init__(like)
        self._field = field

    def advance(self, frame: Frame, start: float, stop: float, tol: float) -> None:
        """Solve the equation, projected onto the centre of `frame`, from `start` to `stop`."""

        def slope(t: float, centre: np.ndarray) -> np.ndarray:
            return self._project(self._at(t, frame.snapshot(centre)), frame)

        frame.centre = runge_kutta.integrate(slope, frame.centre, start, stop, tol)

    def increment(self, state: Scaled, start: float, stop: float) -> Given:
        """Return about ``(stop - start) * F``, on the scale of the cores of `state`."""
        return self._combine((stop - start, -state.exponent, self._at((start + stop) / 2, state)))

    def _at(self, t: float, state: Scaled) -> Given:
        return self._call(self._field, "f", t, self.tensor(state))


def _jump(samples: np.ndarray) -> float:
    """Return at least about the size of a jump between samples at `_JUMP_NODES`."""
    return max(0.0, norm(np.diff(samples, 8, axis=0)) - 1e-13 * norm(samples))
