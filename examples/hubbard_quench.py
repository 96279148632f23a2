"""A Néel state melts in the Hubbard chain.

Electrons start with one on each site and alternating spins. `Charges.find` sees that the numbers of
up and of down electrons are conserved, and the state stores only the blocks that they allow.

Hopping builds up the coherence <cdag_i c_j> between sites, which is measured with its fermionic
signs, and the repulsion U holds back double occupation. It is checked against the exact evolution
of all configurations with these numbers of electrons.
"""

import argparse
import itertools

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import expm_multiply

import tnflow as tn

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a short chain")
parser.add_argument("--output", default="hubbard_quench.png", help="where to save the figure")
args = parser.parse_args()
sites, rank, end = (4, 16, 1) if args.quick else (10, 256, 2)

U, electron = 4.0, tn.models.electron()
middle, t = sites // 2, np.linspace(0, end, 20 * end + 1)

h = tn.models.hubbard(sites, u=U)
_, up, down, _ = np.eye(4)
y0 = tn.MPS.product([up, down] * middle).with_charges(tn.Charges.find(h))


def hop(i, j):
    """Return cdag_i c_j for spin up; `parity` makes the two factors anticommute."""
    factors = [(i, electron.cdag_up), (j, electron.c_up)]
    return tn.MPO.from_terms([(1, factors)], h.dims, parity=[electron.parity] * sites)


hops = [hop(middle, j) for j in range(sites)]
solution = tn.evolve(
    tn.Schrodinger(h),
    y0,
    t,
    dt=0.05,
    method=tn.TwoSite(rank=rank, cutoff=1e-7, local_tol=1e-8),
    observe={
        "coherence": lambda t, psi: [psi.expect(op) for op in hops],
        "double": {middle: electron.n_double},
        "spin": {middle: electron.sz},
    },
)
coherence, double, spin = (solution.observed[name] for name in ("coherence", "double", "spin"))

# The exact state is a matrix, whose rows and columns list the sites of the up and down electrons.
choices = {filled: k for k, filled in enumerate(itertools.combinations(range(sites), middle))}
occupied = np.array([[site in filled for site in range(sites)] for filled in choices], float)


def exact_hop(i, j):
    """Return cdag_i c_j among the choices for one spin; each electron that is passed gives -1."""
    matrix = scipy.sparse.lil_matrix((len(choices),) * 2)
    for filled, column in choices.items():
        if j in filled and (i == j or i not in filled):
            passed = sum(min(i, j) < site < max(i, j) for site in filled)
            matrix[choices[tuple(sorted({*filled} - {j} | {i}))], column] = (-1) ** passed
    return matrix.tocsr()


kinetic = -sum(exact_hop(k, k + 1) + exact_hop(k + 1, k) for k in range(sites - 1))
repulsion = scipy.sparse.diags(U * (occupied @ occupied.T).ravel())
start = np.zeros((len(choices),) * 2, complex)
start[choices[tuple(range(0, sites, 2))], choices[tuple(range(1, sites, 2))]] = 1
generator = -1j * (scipy.sparse.kronsum(kinetic, kinetic) + repulsion)
exact = expm_multiply(generator, start.ravel(), 0, end, len(t)).reshape(-1, *start.shape)
exact_hops = [exact_hop(middle, j) for j in range(sites)]
exact_coherence = [[np.vdot(psi, op @ psi) for op in exact_hops] for psi in exact]
weights, here = abs(exact) ** 2, occupied[:, middle]
exact_double = weights @ here @ here
exact_spin = (weights.sum(axis=2) - weights.sum(axis=1)) @ here / 2

print(f"electrons up and down: {solution.state.charge}")
print(f"largest error of <cdag_i c_j>: {abs(coherence - exact_coherence).max():.1e}")
print(f"largest error of the double occupation: {abs(double - exact_double).max():.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
figure.suptitle(f"Hubbard chain of {sites} sites with U = {U:g}, at rank {rank}")
mesh = left.pcolormesh(range(sites), t, abs(coherence), cmap="YlGnBu", vmin=0, vmax=0.3)
label = rf"$|\langle c^\dagger_{{{middle}\uparrow}} c_{{j\uparrow}} \rangle|$"
figure.colorbar(mesh, label=label, extend="max")
left.set(xlabel="site j", ylabel="time")
right.plot(t, spin, "o", markersize=4, label=r"spin $\langle S^z \rangle$")
right.plot(t, double, "s", markersize=4, label="double occupation")
right.plot(t, exact_spin, "k", t, exact_double, "k", linewidth=1)[0].set_label("exact")
right.set(xlabel="time", ylabel=f"expectation value on site {middle}")
right.legend()
figure.savefig(args.output, dpi=150)
