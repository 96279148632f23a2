"""A quench with error bands.

The staggered magnetisation of an XX chain decays from the Néel state. `Converged` chooses the
method, the step and the ranks, and returns an error bar for each value. With a limit on the rank
that is far too low, the band opens before the result begins to go wrong, and a warning says when.

The chain maps to free fermions, which give the exact curve.
"""

import argparse
import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import expm

import tnflow as tn

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a short chain")
parser.add_argument("--output", default="error_bands.png", help="where to save the figure")
args = parser.parse_args()
sites, end, low_rank = (6, 2, 4) if args.quick else (16, 7, 32)

t, signs = np.linspace(0, end, 5 * end + 1), (-1.0) ** np.arange(sites)
terms = [(sign / sites, {k: np.diag([1, -1])}) for k, sign in enumerate(signs)]
observe = {"m": tn.MPO.from_terms(terms, [2] * sites)}
equation = tn.Schrodinger(tn.models.heisenberg(sites, delta=0))
neel = tn.MPS.product([[1, 0], [0, 1]] * (sites // 2))

checked = tn.evolve(equation, neel, t, method=tn.Converged(1e-3), observe=observe)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    limited = tn.evolve(
        equation, neel, t, method=tn.Converged(1e-3, rank=low_rank), observe=observe
    )

hopping = (np.eye(sites, k=1) + np.eye(sites, k=-1)) / 2
exact = np.abs(expm(-1j * t[:, None, None] * hopping)) ** 2 @ signs @ signs / sites
print(f"largest error bar: {checked.observed_error['m'].max():.1e}")
print(f"largest error: {np.abs(checked.observed['m'] - exact).max():.1e}")
print(f"at rank {low_rank}:", str(caught[0].message).split(". ")[-1].lower())

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
figure.suptitle(f"XX chain of {sites} spins, tol = 0.001")
for label, solution in (f"rank at most {low_rank}", limited), ("any rank", checked):
    values, bars = solution.observed["m"], solution.observed_error["m"]
    (line,) = left.plot(t, values, label=label)
    left.fill_between(t, values - bars, values + bars, color=line.get_color(), alpha=0.25)
    right.semilogy(t[1:], bars[1:], color=line.get_color(), label=f"{label}: error bar")
    right.semilogy(t[1:], abs(values - exact)[1:], ".", color=line.get_color(), label="true error")
left.plot(t, exact, "k.", markersize=3, label="exact")
left.set(xlabel="time", ylabel="staggered magnetisation", ylim=(-1, 1.1))
right.set(xlabel="time", ylabel="error")
left.legend()
right.legend(loc="upper left", fontsize="small")
figure.savefig(args.output, dpi=150)
