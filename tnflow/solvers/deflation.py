"""Find the lowest levels of a Hamiltonian one after another."""

import math
from typing import NamedTuple

import numpy as np

from tnflow.arrays.scaling import norm
from tnflow.solvers.alternating import Iterate, Stop
from tnflow.solvers.eigenproblem import Eigenproblem, Hamiltonian
from tnflow.solvers.guesses import Guesses
from tnflow.solvers.search import lowest, overtaking
from tnflow.tensors.base import data_of
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.data import TreeData
from tnflow.tensors.symmetry.charges import sector_dimension, site_legs

# Known levels are lifted by the first of these times the radius of the spectrum. That radius is an
# estimate from below, so the others are tried if a search falls back into the known levels.
_LIFTS, _FALLEN_BACK = (4.0, 4e2, 4e4), 0.5
# A state falls into parts if it is a product across some bond, up to this relative error.
_APART = 1e-3


class Level(NamedTuple):
    """An approximate eigenvector.

    Attributes
    ----------
    energy, residual : float
        Those of the Hamiltonian itself. An overlap with earlier levels counts as a residual.
    stop : Stop
        Why its iteration has ended.
    error : float
        The likely error of the energy if the rank was too low, and else 0.
    """

    state: Canonical
    energy: float
    residual: float
    stop: Stop
    error: float


def lowest_levels(h: Hamiltonian, count: int, rank: int | None, tol: float) -> list[Level]:
    """Return `count` levels by increasing energy. The search for the first begins at ``h.like``."""
    available = _dimension(h.like) if count > 1 else math.inf
    if count > available:
        where = "" if h.like.charges is None else " with the charge of y0"
        raise ValueError(f"count is {count}, but there are only {available} states{where}")
    y0 = data_of(h.like.tensor().round(rank, tol=0)).canonical
    guesses = Guesses(h, count + (count > 1), rank)  # with room for a level that was skipped
    known, levels = list[Iterate](), list[Level]()
    # A level inherits the errors of all earlier ones, which add up in the square.
    share = 1.0 if count == 1 else 1 / (2 * math.sqrt(count))

    def next_level(mark: float | None) -> tuple[Iterate, Stop] | None:
        """Search above the known levels. With a `mark`, only if the guess gets below that."""
        for lift in h.radius(*(level.energy for level in known)) * np.array(_LIFTS):
            problem = Eigenproblem(h, tol, share, known, float(lift))
            guess = guesses.best(problem, known)
            if mark is None:
                # The random start finds levels for which the bases of the guess have had no room.
                start, rival = (guess, h.random(rank, len(known))) if known else (y0, guess)
                found, stop = lowest(problem, start, rival, rank)
            elif lower := overtaking(problem, guess, known[-1], mark, rank):
                found, stop = lower
            else:
                return None
            if stop is Stop.RANK or norm(problem.overlaps(found.state)) < _FALLEN_BACK:
                break
        return found, stop

    while len(known) < min(available, 2 * count):
        mark = _mark(known, count)
        if mark is not None and not _may_have_skipped(h, known):
            break
        if not (result := next_level(mark)):
            break
        found, stop = result
        energy, residual = h.measure(found.state) if known else (found.energy, found.residual)
        error = _likely_error(found) if stop is Stop.RANK else 0.0
        levels.append(Level(found.state, energy, max(residual, found.residual), stop, error))
        known.append(found)
    chosen = sorted(range(len(known)), key=lambda at: known[at].energy)[:count]
    return sorted((levels[at] for at in chosen), key=lambda level: level.energy)


def _likely_error(found: Iterate) -> float:
    """Estimate how far the energy of a state of too low a rank lies above the eigenvalue."""
    # Both are lower bounds. The wider bonds that the loss is counted from win about half the error.
    return 2 * max(
        found.loss, found.residual * (found.residual / found.sensitivity) / 2, found.noise
    )


def _mark(known: list[Iterate], count: int) -> float | None:
    """Return the energy below which a further level would count, or None if one is due anyway.

    It is also due after a level that came out of turn, which shows that more may have been missed.
    """
    if len(known) < count:
        return None
    highest = sorted(level.energy for level in known)[count - 1]
    mark = highest - max(known[-1].goal, known[-1].residual)
    return mark if known[-1].energy >= mark else None


def _may_have_skipped(h: Hamiltonian, known: list[Iterate]) -> bool:
    """Tell whether to try the guess for one more level, although the last has come in turn.

    A guess can take the higher of two close levels, and sweeps do not move an excitation to a
    distant or uncoupled part. A ground state is at that risk only if parts share a total charge.
    Levels that have not converged are reported anyway.
    """
    if not all(level.converged for level in known):
        return False
    if len(known) > 1 or h.like.charges is None:
        return len(known) > 1
    cut = h.rounded(known[0].state, None, _APART)
    return any(core.shape[1] == 1 for core in cut.cores[1:])


def _dimension(like: TreeData) -> int:
    """Return the number of basis states in the sector of `like`."""
    if like.charges is None:
        return math.prod(like.tree.sizes)
    return sector_dimension(site_legs(like.charges, like.tree), like.total)
