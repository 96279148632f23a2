"""A stiff chemical master equation.

Molecules enter a chain of five species, pass from each to the next, and leave. The first two turn
into each other a thousand times faster than anything else happens, so the equation for the
probabilities of all 24^5 numbers of molecules is stiff. `Adaptive` notices that, and takes long
steps all the same.

Molecules move independently, which gives the exact distributions.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import expm
from scipy.stats import binom, poisson

import tnflow as tn

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="three species and a short time")
parser.add_argument("--output", default="master_equation.png", help="where to save the figure")
args = parser.parse_args()
species, states, first, end = (3, 8, 2, 0.3) if args.quick else (5, 24, 8, 3)

BIRTH, FAST = 2.0, 1000.0
counts = np.arange(states)
# Nothing is made beyond the last state, which holds next to no probability.
gain, loss = np.eye(states, k=-1), np.diag(counts[1:], 1)
reactions = [(BIRTH, None, 0), (FAST, 0, 1), (FAST, 1, 0), (1.0, species - 1, None)]
reactions += [(2.0, k, k + 1) for k in range(1, species - 1)]

terms, rates = [], np.zeros((species + 1,) * 2)  # the last index stands for the surroundings
for rate, before, after in reactions:
    jump = {k: matrix for k, matrix in ((before, loss), (after, gain)) if k is not None}
    terms += [(rate, jump), (-rate, {k: np.diag(matrix.sum(axis=0)) for k, matrix in jump.items()})]
    if before is not None:
        rates[before, before] -= rate
    if after is not None:
        rates[after, species if before is None else before] += rate


def marginals(t, p):
    """Return the distribution of each species: the sum of p over all the others."""
    ones, units = [np.ones(states)] * species, np.eye(states)
    return [
        [tn.MPS.product([*ones[:k], unit, *ones[k + 1 :]]).inner(p) for unit in units]
        for k in range(species)
    ]


solution = tn.evolve(
    tn.Linear(tn.MPO.from_terms(terms, [states] * species)),
    tn.MPS.product(np.eye(states)[[first] + [0] * (species - 1)]),
    [0, end / 3, end],
    method=tn.Adaptive(3e-3),
    observe={"marginals": marginals},
)
print(f"{solution.stats['steps']} steps at ranks up to {solution.stats['max_rank']}")

figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained", sharey=True)
figure.suptitle(f"{species} species with {states} states each; lines: exact")
for ax, t, found in zip(axes, solution.t[1:], solution.observed["marginals"][1:]):
    # The first molecules give a binomial distribution, and those that enter later a Poisson one.
    moved = expm(t * rates)[:species]
    exact = [
        np.convolve(binom.pmf(counts, first, old), poisson.pmf(counts, new))[:states]
        for old, new in zip(moved[:, 0], moved[:, species])
    ]
    print(f"largest error of a probability at t = {t:g}: {abs(found - exact).max():.1e}")
    for k in range(1, species):
        (points,) = ax.plot(counts, found[k], "o", label=f"species {k + 1}")
        ax.plot(counts, exact[k], color=points.get_color(), linewidth=0.8)
    ax.set(xlabel="molecules", ylabel="probability", title=f"$t = {t:g}$", xlim=(-0.5, 10.5))
axes[0].legend()
figure.savefig(args.output, dpi=150)
