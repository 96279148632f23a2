"""The coefficients of a linear equation that depend on time, averaged over substeps."""

import functools
import math
from collections.abc import Callable, Sequence

from tnflow.arrays.scaling import SAFE_EXPONENT
from tnflow.equations.flows import Span
from tnflow.equations.propagators import Weights
from tnflow.equations.signals import Signal
from tnflow.runtime.checks import as_scalar

Coefficient = Callable[[float], complex]

# Three-point Gauss quadrature on [0, 1]: nodes and weights.
_GAUSS = ((0.5 - math.sqrt(0.15), 5 / 18), (0.5, 8 / 18), (0.5 + math.sqrt(0.15), 5 / 18))


class Drives:
    """A coefficient for each operator, a function of t or None for 1, given the operators' `sizes`.

    Attributes
    ----------
    signals : dict
        The functions, by the number of their operator.
    """

    def __init__(self, coefficients: Sequence[Coefficient | None], sizes: Callable[[int], float]):
        self._means: dict[Span, list[complex]] = {}
        self.signals = {
            number: Signal(functools.partial(value_at, f), sizes(number))
            for number, f in enumerate(coefficients)
            if f is not None
        }
        self._coefficients = [*map(self.signals.get, range(len(coefficients)))]

    def means(self, span: Span) -> list[complex]:
        """Return the coefficients for a substep, in either direction."""
        if (span := (min(span), max(span))) not in self._means:
            self._means[span] = [1.0 if f is None else _mean(f, span) for f in self._coefficients]
        return self._means[span]

    def forget(self) -> None:
        """Drop the means of the step that has ended."""
        self._means.clear()

    def seem_real(self) -> bool:
        """Tell whether all means of this step have been real."""
        return not any(mean.imag for means in self._means.values() for mean in means)

    def set_in(self, before: Span, span: Span) -> bool:
        """Tell whether a coefficient has more than doubled since the step before."""
        pairs = zip(self.means(before), self.means(span))
        return any(abs(new) > 2 * abs(old) for old, new in pairs)

    def magnus_weights(self, factor: complex, start: float, stop: float) -> Weights:
        """Return the weights of the operators in exponentials whose product has the order 4.

        That is the commutator-free Magnus method, from the mean and the first moment of each drive.
        """
        step, weights = factor * (stop - start), []
        if not self.signals:
            return ((step,),)
        for f in self._coefficients:
            values = [f(start + s * (stop - start)) if f else 1.0 for s, _ in _GAUSS]
            mean = sum(w * value for (_, w), value in zip(_GAUSS, values))
            moment = _GAUSS[2][1] * (_GAUSS[2][0] - 0.5) * (values[2] - values[0])
            weights.append((step * (mean / 2 - 2 * moment), step * (mean / 2 + 2 * moment)))
        return tuple(zip(*weights))


def _mean(coefficient: Signal, span: Span) -> complex:
    """Return the mean; zero in the far tail of a pulse, whose products would underflow."""
    low, high = span
    mean = sum(weight * coefficient(low + node * (high - low)) for node, weight in _GAUSS)
    effect = abs(mean) * (coefficient.weight or 0.0) * (high - low)
    return mean if effect > 2.0**-SAFE_EXPONENT else 0.0


def value_at(coefficient: Coefficient, t: float) -> complex:
    """Return the checked value of a user's function."""
    return as_scalar(coefficient(t), f"the value of a coefficient at t = {t:g}")
