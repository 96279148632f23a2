"""Turn the slow modes of a warm bath into a chain, where that keeps the ranks low.

A bath that dephases the system many times over holds a record of its history. Each mode of a star
has a part of all of that record, so the ranks grow exponentially in time. Along a chain the record
travels away in the order in which it was made, and the ranks stay bounded.
"""

import numpy as np
import scipy.linalg

from tnflow.baths.couplings import Coupling
from tnflow.baths.environments import Lines
from tnflow.baths.motion import Motion

# Up to this exponent of dephasing a star is faster, for its fewer sites and longer steps.
_MOST_DEPHASING = 8.0
# Fast modes with fewer quanta stay in the star: they record nothing, and would shorten the step.
_IDLE = 0.01


def chain_length(
    coupling: Coupling, modes: Lines, means: np.ndarray, motion: Motion, duration: float
) -> int:
    """Return how many of `modes`, from the slowest on, should form a chain."""
    # A q that stands still has no history, and a branch of its own holds all of it in any order.
    if coupling.branch or not coupling.is_hermitian or motion.radii[0] * duration < 1:
        return 0
    w, weights = modes.at(abs(modes.w) * duration < 2 * np.pi)
    dephasing = 2 * (coupling.amplitude * duration) ** 2 * weights @ _sinc(w * duration) ** 2
    return 1 + int(np.flatnonzero(means > _IDLE).max()) if dephasing > _MOST_DEPHASING else 0


def as_chain(
    coupling: Coupling, modes: Lines, motion: Motion, duration: float
) -> tuple[Lines, np.ndarray]:
    """Return the links of the chain that equals `modes`, and estimates of their occupations.

    The weight of a link is its squared coupling to the one before, or for the first to the system.
    """
    star = np.diag(np.r_[0, modes.w])
    star[0, 1:] = star[1:, 0] = np.sqrt(modes.weights)
    chain, rotation = scipy.linalg.hessenberg(star, calc_q=True)
    t = np.linspace(0, duration, 2 * len(star))[:, None]

    def occupations(v: float) -> np.ndarray:
        """Return the largest squared displacement of each link under a force of frequency v."""
        x = (modes.w - v) * t
        displacements = star[0, 1:] * t * np.exp(-0.5j * x) * _sinc(x) @ rotation[1:, 1:]
        return (abs(displacements) ** 2).max(axis=0)

    moving = np.max([motion.share(v) * occupations(v) for v in modes.w], axis=0)
    means = np.maximum(coupling.norm**2 * occupations(0), coupling.amplitude**2 * moving)
    return Lines(chain.diagonal()[1:], chain.diagonal(-1) ** 2), means


def _sinc(phases: np.ndarray) -> np.ndarray:
    """Return sin(x / 2) / (x / 2) for each x of `phases`."""
    return np.sinc(phases / (2 * np.pi))
