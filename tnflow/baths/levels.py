"""Choose the levels of the modes, and combine modes that need few into one site."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import gammainc

from tnflow.baths.chain import as_chain, chain_length
from tnflow.baths.couplings import Coupling
from tnflow.baths.environments import Lines
from tnflow.baths.motion import Motion
from tnflow.tensors.state import TreeState

# Up to this size, the products on a site take less time than the calls for one more node.
_LARGEST_SITE = 100
# Checking the levels takes a density matrix, which for more would fill the memory.
_MOST_LEVELS = 5000
# The cost that a `Rim` tells is known only to this factor.
DOUBT = 10

# Takes a coupling, a function from the means of some modes to their sites, and estimates of those
# means. Returns means that suffice.
Check = Callable[[Coupling, Callable[[np.ndarray], list["ModeSite"]], np.ndarray], np.ndarray]


class Rim(NamedTuple):
    """The `costs` of raising each mode from each state of `quanta` beyond the basis of a site."""

    coupling: int
    quanta: np.ndarray
    costs: np.ndarray

    def error(self, populations: np.ndarray) -> float:
        """Return the error due to the missing states, if `populations` go on as Poisson's do."""
        return populations @ self.costs @ (populations @ self.quanta)


def errors_at_rims(rims: Mapping[Hashable, Rim], state: TreeState) -> dict[int, float]:
    """Return for each coupling the error that the states cause which its sites lack."""
    errors: dict[int, float] = collections.defaultdict(float)
    for name, rim in rims.items():
        errors[rim.coupling] += rim.error(state.density_matrix([name]).diagonal().real)
    return errors


@dataclasses.dataclass(frozen=True)
class ModeSite:
    """Some `modes` of a `coupling` on one site.

    Attributes
    ----------
    means : ndarray
        The most quanta that each mode is expected to hold on average.
    quanta : ndarray
        For each basis state, the occupation of each mode. The first is the vacuum.
    link : int or None
        The place of its one mode in a chain, unless it is part of the star.
    """

    coupling: Coupling
    modes: Lines
    means: np.ndarray
    quanta: np.ndarray
    link: int | None = None

    @property
    def place(self) -> float:
        """Its `link`, or else the frequency that its first mode has in the real bath or lead."""
        if self.link is not None:
            return self.link
        w = self.modes.w[0]
        return (
            w.real * (1 if self.coupling.label[0] == "particle" else -1)
            if self.coupling.is_lead
            else abs(w)
        )

    @property
    def activity(self) -> float:
        """A rough measure of the entanglement of this site with all others."""
        return np.log1p(self.means).sum() ** 0.5

    def energy(self) -> Any:
        """Return the sum of w a^H a."""
        return scipy.sparse.diags(self.quanta @ self.modes.w)

    def parity(self) -> Any:
        """Return -1 to the number of quanta."""
        return scipy.sparse.diags((-1.0) ** self.quanta.sum(axis=1))

    def lowering(self, g: np.ndarray | None = None) -> Any:
        """Return the sum of g a, by default with the couplings of the modes."""
        above, quanta = self._above, self.quanta
        rows, modes = np.nonzero(above >= 0)
        weights = self.modes.weights[modes] if g is None else 1
        entries = np.sqrt(weights * (quanta[rows, modes] + 1)) * (1 if g is None else g[modes])
        if self.coupling.is_lead:
            entries = entries * (-1.0) ** (quanta.cumsum(axis=1) - quanta)[rows, modes]
        return scipy.sparse.csr_matrix((entries, (rows, above[rows, modes])), (len(above),) * 2)

    def rim(self, duration: float) -> Rim:
        """Return what a run needs to judge the basis, with the costs of `combined`."""
        # A quantum only passes through a link, and gains a phase of about 1 there. The farther
        # that is, the less of an error comes back to the system in time.
        phases = abs(self.modes.w) * duration if self.link is None else np.ones(1)
        quanta = self.quanta
        is_missing = (self._above < 0) & ~(self.coupling.is_lead & (quanta > 0))
        costs = is_missing * (1 + (quanta @ phases)[:, None] + phases) / (quanta + 1)
        return Rim(self.coupling.label[1], quanta, costs / (1 + (self.link or 0)))

    @functools.cached_property
    def _above(self) -> np.ndarray:
        """For each state and mode, the state with one more quantum, or -1."""
        numbers = {tuple(state): k for k, state in enumerate(self.quanta.tolist())}
        raised = self.quanta[:, None] + np.eye(self.quanta.shape[1], dtype=int)
        return np.array([[numbers.get(tuple(s), -1) for s in row] for row in raised.tolist()])


def mode_sites(
    coupling: Coupling,
    modes: Lines,
    motion: Motion,
    room: float,
    duration: float,
    error: float,
    check: Check | None,
) -> Iterator[ModeSite]:
    """Yield the sites of `modes`, whose missing states are expected to cost at most `error`."""
    modes = modes.at(np.argsort(abs(modes.w)))
    means, is_capped = _occupations(coupling, modes, motion, room, duration)
    if coupling.is_lead:
        for k, mean in enumerate(np.minimum(means, 1)):
            yield ModeSite(coupling, modes.at([k]), np.array([mean]), np.array([[0], [1]]))
        return
    error /= len(means)
    if length := chain_length(coupling, modes, means, motion, duration):
        links, filling = as_chain(coupling, modes.at(slice(length)), motion, duration)
        for k, phase in enumerate((abs(links.w) + 2 * np.sqrt(links.weights)) * duration):
            ((_, quanta),) = combined(np.array([phase]), filling[[k]], error)
            yield ModeSite(coupling, links.at([k]), filling[[k]], quanta, k)
    modes, means, is_capped = modes.at(slice(length, None)), means[length:], is_capped[length:]
    star = functools.partial(_star, coupling, duration, error)
    if check and len(means):
        # Few modes can be checked all together; of many, only the doubtful ones by themselves.
        doubtful = [at for at in _pairs(modes.w * duration) if is_capped[at].any()]
        for at in [*(at for at in doubtful if len(at) < len(means)), [*range(len(means))]]:
            means[at] = check(coupling, functools.partial(star, modes.at(at)), means[at])
    yield from star(modes, means)


def _pairs(phases: np.ndarray) -> Iterator[list[int]]:
    """Yield the place of each mode, or those of two at w and -w, which fill each other."""
    k = 0
    while k < len(phases):
        is_pair = k + 1 < len(phases) and abs(phases[k] + phases[k + 1]) < 1
        yield [k, k + 1] if is_pair else [k]
        k += 2 if is_pair else 1


def _star(
    coupling: Coupling, duration: float, error: float, modes: Lines, means: np.ndarray
) -> list[ModeSite]:
    runs = combined(abs(modes.w) * duration, means, error)
    return [ModeSite(coupling, modes.at(part), means[part], quanta) for part, quanta in runs]


def _occupations(
    coupling: Coupling, modes: Lines, motion: Motion, room: float, duration: float
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the occupations, as the squared displacements under the force g q(t).

    A constant force moves a mode by at most 2 g q / w. A resonant one moves it by g q t, until the
    system has no more quanta to give and the n thermal ones have lost their phase. That cap is a
    guess, since one transition may give many quanta, so it is also returned which modes have it.
    """
    resonant = modes.weights * (coupling.norm * duration) ** 2
    static, detuned = (
        resonant / np.maximum(((modes.w - v) * duration / 2) ** 2, 1) for v in (0, motion.centre)
    )
    n = coupling.reservoir.occupations(np.hypot(modes.w, 1 / duration))
    swing = coupling.amplitude / coupling.norm  # the rest of q is constant, and never resonant
    moving = np.maximum(resonant * swing**2 * motion.share(modes.w), detuned)
    means = np.maximum(static, np.minimum(moving, room + 4 * n * (n + 1)))
    return means, means < moving


def combined(
    phases: np.ndarray,
    means: np.ndarray,
    error: float,
    most: float = math.inf,
    largest: int = _LARGEST_SITE,
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield runs of modes, each with the states whose loss would cost more than `error`.

    A mode has at `most` so many quanta, and a run of several the `largest` number of states.

    A displaced vacuum has a Poisson distribution. A missing state takes away its weight, and shifts
    the phase by its weight times its own phase over the duration.
    """

    def added(quanta: np.ndarray, weights: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        if means[k] > _MOST_LEVELS:
            raise ValueError(
                f"a mode of a bath may hold {means[k]:.1e} quanta, which is too many; shorten "
                "duration, and check that h, q, the bath and duration have the same units. Take "
                "a large multiple of the identity out of q, and give its force as a drive in h"
            )
        end = int(means[k] + 10 * means[k] ** 0.5 + 20)  # 10 deviations
        levels = np.arange(1, min(end, most + 1))
        products = np.outer(weights, np.r_[1, gammainc(levels, means[k])])
        states, counts = np.indices(products.shape).reshape(2, -1)
        quanta, weights = np.c_[quanta[states], counts], products.ravel()
        costs = weights * (1 + quanta @ phases[k + 1 - quanta.shape[1] : k + 1])
        is_kept = (costs > error) | (quanta.sum(axis=1) <= 1)
        return quanta[is_kept], weights[is_kept]

    vacuum = np.zeros((1, 0), int), np.ones(1)
    first, basis = 0, vacuum
    for k in range(len(means)):
        larger = added(*basis, k)
        if len(larger[0]) > largest and k > first:
            yield slice(first, k), basis[0]
            first, larger = k, added(*vacuum, k)
        basis = larger
    if len(means):
        yield slice(first, None), basis[0]
