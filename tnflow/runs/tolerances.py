"""The tolerance of each observable under `Converged`."""

import contextlib
import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from tnflow.arrays.cores import mapped
from tnflow.arrays.scaling import norm
from tnflow.errors import collected
from tnflow.integrators.position import DEFAULT_TOL
from tnflow.runs.judged import Shapes, as_numbers
from tnflow.runs.observables import Observables, as_column
from tnflow.runs.refinement import LEAST_BAR, largest
from tnflow.runs.solution import Solution
from tnflow.tensors.base import TreeTensor, data_of

# A value that vanishes, as by symmetry, has no scale: all that runs show of it is their error. So
# one counts as zero while a relative error of this size in the state would change it by more.
_VANISHING = 1e-6


class Tolerances:
    """The argument `tol` of `Converged`, for the values that have these `shapes`.

    Attributes
    ----------
    common : float
        The tolerance of all values, once each is measured in its unit.
    """

    def __init__(self, tol: Any, observables: Observables, shapes: Shapes) -> None:
        self._observables, self._shapes = observables, shapes
        if isinstance(tol, float):
            self.common, self._given = tol, dict.fromkeys(shapes, tol)
        else:
            self.common, self._given = DEFAULT_TOL, tol or {}
        if unknown := [name for name in self._given if name not in observables.items]:
            raise ValueError(
                f"tol names {unknown[0]!r}, but observe has only {[*observables.items]}"
            )

    def of(
        self, observed: Mapping[Hashable, np.ndarray], zeros: Mapping[Hashable, float]
    ) -> dict[Hashable, float]:
        """Return the absolute tolerances for a run, in which values up to `zeros` count as zero."""
        tolerances = {}
        for name in self._shapes:
            scale, zero = self._largest(name, observed[name]), zeros.get(name, 0.0)
            default = DEFAULT_TOL * scale if scale > zero else zero
            tolerances[name] = tol = self._given.get(name, default or DEFAULT_TOL)
            if tol < LEAST_BAR * scale:
                raise ValueError(
                    f"tol = {tol:g} is below the rounding errors of observe[{name!r}], whose "
                    f"values reach {scale:.1e}; ask for {100 * LEAST_BAR * scale:.0e} or more"
                )
        return tolerances

    def units(self, tolerances: Mapping[Hashable, float]) -> np.ndarray:
        """Return the unit of each value, in the order of `as_numbers`."""
        counts = [math.prod(shape) for shape in self._shapes.values()]
        return np.repeat([tolerances[name] / self.common for name in self._shapes], counts)

    def response(
        self, tolerances: Mapping[Hashable, float], zeros: Mapping[Hashable, float]
    ) -> float:
        """Return `Table.response`."""
        ratios = (zero / tolerances[name] for name, zero in zeros.items())
        return max(1.0, self.common / _VANISHING * max(ratios, default=0.0))

    def zeros(self, run: Solution) -> dict[Hashable, float]:
        """Measure up to which size each value without a given tolerance counts as zero."""
        names = [name for name in self._shapes if name not in self._given]
        zeros = dict.fromkeys(names, 0.0)
        state = _disturbed(run.state) if names else None
        for name in names:
            # A function may be undefined beside the solution, as a root is below zero.
            with contextlib.suppress(Exception), collected([]), np.errstate(all="ignore"):
                value = self._observables.value(name, run.t[-1], state)
                zeros[name] = self._largest(name, as_column([value]) - run.observed[name][-1:])
        return zeros

    def _largest(self, name: Hashable, column: np.ndarray) -> float:
        numbers = as_numbers({name: column}, {name: self._shapes[name]})
        return largest(numbers[np.isfinite(numbers)])


def _disturbed(y: TreeTensor) -> TreeTensor:
    """Return `y` with a random error in each core, which also reaches new directions."""
    wider, random = data_of(y.pad(data_of(y).max_rank + 1)), np.random.default_rng(0)

    def noisy(x: np.ndarray) -> np.ndarray:
        noise = random.standard_normal((2, *x.shape))
        noise = noise[0] + 1j * noise[1] if np.iscomplexobj(x) else noise[0]
        return x + _VANISHING * norm(x) / (norm(noise) or 1) * noise

    return wider.with_cores(mapped(noisy, core) for core in wider.cores)
