"""The start for each level that owes nothing to the user's: the best of two constructions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tnflow.arrays.cores import mapped
from tnflow.arrays.scaling import ROUNDING
from tnflow.solvers.alternating import Iterate, relax, rounding_error
from tnflow.solvers.boundaries import Boundaries
from tnflow.solvers.configurations import lowest_configurations
from tnflow.solvers.eigenproblem import Eigenproblem, Hamiltonian
from tnflow.solvers.subtree_charges import SubtreeCharges
from tnflow.solvers.warmup import Bases, grown
from tnflow.tensors.base import data_of
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.measure.expectation import matrix_element

# A guess is improved to this residual, relative to the spectrum, and cut at this relative error.
_GUESS_ACCURACY, _GUESS_CUTOFF = 1e-5, 1e-7
# The first level is cut to this rank to serve as a boundary for the others.
_BOUNDARY_RANK = 4


class _Guess(NamedTuple):
    state: Canonical
    energy: float


class Guesses:
    """Finds starts in the bases of the warm-up, and among the lowest basis states.

    The bases have room only for charges near some distribution over the sites. That is even at
    first, and then that of the best guess for as long as this lowers the energy. Without these
    moves, particles on a slope stay in an excited state.
    """

    def __init__(self, h: Hamiltonian, count: int, rank: int | None) -> None:
        self._h, self._count, self._rank = h, count, rank
        self._tie = rounding_error(h.like.tree, ROUNDING * h.size)
        sectors, tree = SubtreeCharges(h.like), h.like.tree
        self._boundaries = Boundaries(h.data)
        self._sectors, self._bases = sectors, grown(self._boundaries, sectors, count)
        self._first: Sequence[np.ndarray] = ()  # the dense cores of the first level
        points = lowest_configurations(self._boundaries, sectors, count)
        self._points, self._products = points[:, tree.sites], []
        for point in points:
            cores = [
                (np.arange(size) == at).astype(float).reshape(-1, *[1] * len(neighbours))
                for size, at, neighbours in zip(tree.sizes, point, tree.neighbours)
            ]
            self._products.append(h.like.with_cores(sectors.state(cores).cores))
        self._energies = np.array(
            [matrix_element(data_of(y), h.data, data_of(y)).real for y in self._products]
        )
        self._entries: list[np.ndarray] = []  # of each known level, at the points

    def best(self, problem: Eigenproblem, known: Sequence[Iterate]) -> Canonical:
        """Return a start for `problem`, whose lifted levels are `known`."""
        # A random vector has one direction among degenerate levels, so each needs its own.
        like, seed = self._h.like, len(known)
        levels = [like.with_cores(level.state.cores) for level in known]
        if levels and like.charges is not None and not self._first:
            cut = data_of(levels[0]).rounded(_BOUNDARY_RANK, _GUESS_CUTOFF)
            self._first = data_of(like.with_cores(cut.cores)).dense.cores
            self._bases = grown(self._boundaries, self._sectors, self._count, self._first)
        guess = self._lowest_in(problem, self._bases, seed)
        self._entries += [x.entries(self._points) for x in levels[len(self._entries) :]]
        energies = self._projected_energies(known)
        if np.isfinite(energies).any():
            lowest = int(energies.argmin())
            if energies[lowest] < guess.energy - self._tie:
                state = self._projected(lowest, levels)
                guess = min(guess, _Guess(state, problem.energy(state)), key=lambda it: it.energy)
        while like.charges is not None:
            sectors = SubtreeCharges(
                like, data_of(like.with_cores(guess.state.cores)).rounded(1, 0.0)
            )
            if self._bases.suit(sectors):
                break
            bases = grown(self._boundaries, sectors, self._count, self._first)
            other = self._lowest_in(problem, bases, seed)
            if other.energy < guess.energy + self._tie:  # they suit the next level better
                self._sectors, self._bases = sectors, bases
            if other.energy >= guess.energy - self._tie:
                break
            guess = other
        return guess.state

    def _lowest_in(self, problem: Eigenproblem, bases: Bases, seed: int) -> _Guess:
        """Return the lowest state in the `bases`, after one sweep and cut to the rank."""
        frame, random = problem.like.frame(bases.state), np.random.default_rng(seed)
        frame.centre = mapped(lambda old: random.standard_normal(old.shape), frame.centre)
        problem.improve(frame, 0.0)  # the root decides between close levels
        relax(problem, frame, _GUESS_ACCURACY * problem.h.radius())
        y = data_of(problem.like.with_cores(frame.snapshot().cores))
        state = y.rounded(self._rank, _GUESS_CUTOFF)
        return _Guess(state, problem.energy(state))

    def _projected_energies(self, known: Sequence[Iterate]) -> np.ndarray:
        """Return the energy of each basis state less its part in the `known` levels."""
        weights = np.abs(np.reshape(self._entries, (len(known), len(self._points)))) ** 2
        shares = self._energies - np.array([level.energy for level in known]) @ weights
        rests = 1 - weights.sum(axis=0)
        # If a level is missing, the rests add up to 1 or more. Far smaller ones are mere errors.
        least = 0.5 / self._count
        return np.where(rests > least, shares / np.maximum(rests, least), np.inf)

    def _projected(self, which: int, levels: Sequence[Any]) -> Canonical:
        """Return a basis state less its part in the `levels`."""
        y = self._products[which]
        for x, entries in zip(levels, self._entries):
            if abs(entries[which]) > _GUESS_CUTOFF:
                y = (y - entries[which].conjugate() * x).round(tol=_GUESS_CUTOFF)
        return data_of(y).rounded(self._rank, _GUESS_CUTOFF)
