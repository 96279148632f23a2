"""The start for each level that owes nothing to the user's: the lowest state in some bases."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnflow.arrays.cores import mapped
from tnflow.arrays.scaling import ROUNDING
from tnflow.solvers.alternating import Iterate, relax, rounding_error
from tnflow.solvers.boundaries import Boundaries
from tnflow.solvers.configurations import lowest_configurations
from tnflow.solvers.eigenproblem import Eigenproblem, Hamiltonian
from tnflow.solvers.subtree_charges import SubtreeCharges
from tnflow.solvers.warmup import grown
from tnflow.tensors.base import data_of
from tnflow.tensors.canonical.gauge import Canonical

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
        self._boundaries, self._sectors = Boundaries(h.data), SubtreeCharges(h.like, h.random(1, 0))
        self._bases = grown(self._boundaries, self._sectors, count)
        self._classical = lowest_configurations(self._boundaries, self._sectors, count)
        self._first: Sequence[np.ndarray] = ()  # the dense cores of the first level

    def best(self, problem: Eigenproblem, known: Sequence[Iterate]) -> Canonical:
        """Return a start for `problem`, whose lifted levels are `known`."""
        # A random vector has one direction among degenerate levels, so each needs its own.
        like, seed = self._h.like, len(known)
        if known and like.charges is not None and not self._first:
            cut = self._h.rounded(known[0].state, _BOUNDARY_RANK, _GUESS_CUTOFF)
            self._first = data_of(like.with_cores(cut.cores)).dense.cores
            self._bases = grown(self._boundaries, self._sectors, self._count, self._first)
        guess = self._lowest_in(problem, self._bases.state, seed)
        other = self._lowest_in(problem, self._classical, seed)
        if other.energy < guess.energy - self._tie:
            guess = other
        while like.charges is not None:
            sectors = SubtreeCharges(like, self._h.rounded(guess.state, 1, 0.0))
            if self._bases.suit(sectors):
                break
            bases = grown(self._boundaries, sectors, self._count, self._first)
            other = self._lowest_in(problem, bases.state, seed)
            if other.energy < guess.energy + self._tie:  # they suit the next level better
                self._sectors, self._bases = sectors, bases
            if other.energy >= guess.energy - self._tie:
                break
            guess = other
        return guess.state

    def _lowest_in(self, problem: Eigenproblem, bases: Canonical, seed: int) -> _Guess:
        """Return the lowest state in the `bases`, after one sweep and cut to the rank."""
        frame, random = problem.like.frame(bases), np.random.default_rng(seed)
        frame.centre = mapped(lambda old: random.standard_normal(old.shape), frame.centre)
        problem.improve(frame, 0.0)  # the root decides between close levels
        relax(problem, frame, _GUESS_ACCURACY * problem.h.radius())
        state = self._h.rounded(frame.snapshot(), self._rank, _GUESS_CUTOFF)
        return _Guess(state, problem.energy(state))
