"""Find the lowest levels of a Hamiltonian one after another."""

import math
from typing import NamedTuple

import numpy as np

from tnflow.arrays.scaling import norm
from tnflow.solvers.alternating import Iterate, Stop
from tnflow.solvers.eigenproblem import Eigenproblem, Hamiltonian
from tnflow.solvers.guesses import Guesses
from tnflow.solvers.search import lowest
from tnflow.tensors.base import data_of
from tnflow.tensors.data import TreeData
from tnflow.tensors.gauge import Canonical
from tnflow.tensors.symmetry.charges import sector_dimension, site_legs

# Known levels are lifted by the first of these times the radius of the spectrum. That radius is an
# estimate from below, so the others are tried if a search falls back into the known levels.
_LIFTS, _FALLEN_BACK = (4.0, 4e2, 4e4), 0.5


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
    available = _dimension(h.like) if count > 1 else 1
    if count > available:
        where = "" if h.like.charges is None else " with the charge of y0"
        raise ValueError(f"count is {count}, but there are only {available} states{where}")
    y0 = data_of(h.like.tensor().round(rank, tol=0)).canonical
    guesses, known, levels = Guesses(h, count, rank), list[Iterate](), list[Level]()
    # A level inherits the errors of all earlier ones, which add up in the square.
    share = 1.0 if count == 1 else 1 / (2 * math.sqrt(count))
    while len(known) < min(available, 2 * count) and not _is_complete(known, count):
        for lift in h.radius(*(level.energy for level in known)) * np.array(_LIFTS):
            problem = Eigenproblem(h, tol, share, known, float(lift))
            guess = guesses.best(problem, known)
            # The random start finds levels for which the bases of the guess have had no room.
            starts = (guess, h.random(rank, len(known))) if known else (y0, guess)
            found, stop = lowest(problem, *starts, rank)
            if stop is Stop.RANK or norm(problem.overlaps(found.state)) < _FALLEN_BACK:
                break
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


def _is_complete(known: list[Iterate], count: int) -> bool:
    """Tell whether to stop. A level that comes out of turn shows that more may have been missed."""
    if len(known) < count:
        return False
    highest = sorted(level.energy for level in known)[count - 1]
    return known[-1].energy >= highest - max(known[-1].goal, known[-1].residual)


def _dimension(like: TreeData) -> int:
    """Return the number of basis states in the sector of `like`."""
    if like.charges is None:
        return math.prod(like.tree.sizes)
    return sector_dimension(site_legs(like.charges, like.tree), like.total)
