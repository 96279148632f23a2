"""The equation of a system with its modes, which refuses the runs that they cannot serve."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from tnflow.baths.levels import DOUBT, Rim, errors_at_rims
from tnflow.equations.kinds import Schrodinger
from tnflow.errors import ConvergenceError
from tnflow.tensors.base import data_of
from tnflow.tensors.state import TreeState

# Times that were summed up in floating point may be off by this part of the duration.
_SLACK = 1e-9
# A state is told from others by its overlaps with so many random products.
_PROBES = 4


class SchrodingerWithBaths(Schrodinger):
    """A Schrodinger equation whose `modes` stand for baths.

    They do so up to `duration`, while the state stays off the `rims` of their levels, and while
    nothing but the equation moves it. To know the last, it keeps a signature of each state that
    a run has given out.
    """

    _for_lower_ranks = "Warm baths and long runs take lower ranks in with_baths(..., damped=True)"

    def __init__(
        self,
        h: Any,
        start: TreeState,
        duration: float,
        tol: float,
        modes: list[Hashable],
        rims: dict[Hashable, Rim],
    ) -> None:
        super().__init__(h)
        self._duration, self._tol, self._modes, self._rims = duration, tol, modes, rims
        self._probes = _probes(start)
        self._runs: list[tuple[np.ndarray, list[np.ndarray]]] = []

    def _watch(self, times: list[float], y0: Any) -> Callable[[Any], None] | None:
        require_within(times, self._duration)
        if not self._modes:
            return None
        if not isinstance(y0, TreeState):
            raise TypeError("y0 of a model with baths must be a state, such as model.start")
        data_of(y0).tree.require_same(data_of(self._probes[0]).tree, "y0 and model.start")
        if not self._is_vacuum(y0):
            self._require_unchanged(times[0], _signature(y0, self._probes))
        signatures: list[np.ndarray] = []
        self._runs.append((np.array(times[1:]), signatures))

        def check(state: TreeState) -> None:
            self._require_levels(state)
            signatures.append(_signature(state, self._probes))

        return check

    def _is_vacuum(self, state: TreeState) -> bool:
        dims = data_of(state).tree.dims
        empty = {name: np.diag(np.eye(1, dims[name])[0]) for name in self._modes}
        return math.isclose(state.expect(empty).real, 1, abs_tol=self._tol**2)

    def _require_unchanged(self, t: float, signature: np.ndarray) -> None:
        """Refuse a start with quanta in the modes, unless the equation has led to it at `t`."""
        slack = _SLACK * self._duration
        if t <= slack:
            raise ValueError(
                "y0 has quanta in the modes, but at t = 0 the baths have not yet been coupled. Go "
                "on from a state at the time at which its run has ended, or start from model.start"
            )
        known = [s for times, found in self._runs if (abs(times - t) <= slack).any() for s in found]
        if known and all((abs(s - signature) > self._tol * abs(s)).any() for s in known):
            raise ValueError(
                f"y0 is not a state that a run of this model has reached at t = {t:g}. The modes "
                "were fitted to the frequencies of h, and are wrong for those of a sudden change. "
                "Leave the state as it is, and give pulses as kicks of with_baths, or drives in h"
            )

    def _require_levels(self, state: TreeState) -> None:
        errors = errors_at_rims(self._rims, state)
        if sum(errors.values()) > DOUBT * self._tol:
            raise ConvergenceError(
                f"the modes of coupling {max(errors, key=errors.__getitem__)} have reached their "
                "last levels. Take a shorter step and a higher rank; if that does not help, make "
                "the strongest mode a site of h"
            )


def require_within(times: list[float], duration: float) -> None:
    """Refuse times for which the modes were not made."""
    if min(times) < 0 or max(times) > duration * (1 + _SLACK):
        raise ValueError(
            f"times run from {times[0]:g} to {times[-1]:g}, but the baths hold only from 0 to "
            f"duration = {duration:g}; later, their modes would bring false recurrences. "
            "Start at 0, and call with_baths with a longer duration"
        )


def _probes(like: TreeState) -> list[TreeState]:
    random, dims = np.random.default_rng(0), data_of(like).tree.dims
    return [
        TreeState.product(
            like.graph, {site: np.exp(2j * np.pi * random.random(n)) for site, n in dims.items()}
        )
        for _ in range(_PROBES)
    ]


def _signature(state: TreeState, probes: list[TreeState]) -> np.ndarray:
    """Return numbers that change as much as the state does, whatever its norm and its phase."""
    plain = state.without_charges()
    overlaps = np.array([probe.inner(plain) for probe in probes])
    with np.errstate(all="ignore"):
        return overlaps[1:] / overlaps[0]
