"""A local quench and its light cone.

A strong field pins the middle spin of an XX chain, and DMRG finds the ground state. When the field
is switched off, magnetisation and entanglement spread at the Fermi velocity.

The chain maps to free fermions, which give the exact energy, magnetisation and entropy.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import expm
from scipy.special import entr

import tnflow as tn

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--quick", action="store_true", help="a short chain")
parser.add_argument("--output", default="spin_quench.png", help="where to save the figure")
args = parser.parse_args()
sites, rank, end = (9, 16, 2) if args.quick else (29, 48, 12)

SZ = np.diag([0.5, -0.5])
middle, cuts = sites // 2, range(1, sites)
field = 4.0 * (np.arange(sites) == middle)
t = np.linspace(0, end, 4 * end + 1)

pinned = tn.models.heisenberg(sites, delta=0, field=field)
ground = tn.ground_state(pinned, tn.MPS.random([2] * sites, rank=4, seed=0), rank=rank, tol=1e-4)
solution = tn.evolve(
    tn.Schrodinger(tn.models.heisenberg(sites, delta=0)),
    ground.state,
    t,
    dt=0.25,
    method=tn.Splitting(rank=rank, local_tol=1e-8),
    observe={
        "spin": lambda t, psi: [psi.expect({k: SZ}) for k in range(sites)],
        "entropy": lambda t, psi: [psi.entropy(cut) for cut in cuts],
    },
)
spin, entropy = solution.observed["spin"], solution.observed["entropy"]

# A spin up is a fermion. The ground state fills the orbitals of negative energy.
hopping = (np.eye(sites, k=1) + np.eye(sites, k=-1)) / 2
energies, orbitals = np.linalg.eigh(hopping - np.diag(field))
exact_energy = energies[energies < 0].sum() + field.sum() / 2
filled = expm(-1j * t[:, None, None] * hopping) @ orbitals[:, energies < 0]
correlations = filled @ filled.conj().swapaxes(1, 2)
exact_spin = correlations.diagonal(axis1=1, axis2=2).real - 0.5
occupations = [np.linalg.eigvalsh(correlations[:, :cut, :cut]).clip(0, 1) for cut in cuts]
exact_entropy = np.transpose([(entr(n) + entr(1 - n)).sum(axis=1) for n in occupations])

print(f"error of the ground state energy: {abs(ground.energy - exact_energy):.1e}")
print(f"largest error of the magnetisation: {abs(spin - exact_spin).max():.1e}")
print(f"largest error of the entropy: {abs(entropy - exact_entropy).max():.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
figure.suptitle(f"XX chain of {sites} spins at rank {rank}; dashed: the Fermi velocity")
mesh = left.pcolormesh(range(sites), t, spin, cmap="RdBu_r", vmin=-0.25, vmax=0.25)
figure.colorbar(mesh, label=r"magnetisation $\langle S^z \rangle$", extend="max")
mesh = right.pcolormesh(np.array(cuts) - 0.5, t, entropy - entropy[0], cmap="YlGnBu")
figure.colorbar(mesh, label="entanglement entropy gained")
for ax, place in (left, "site"), (right, "position of the cut"):
    ax.plot([middle - end, middle, middle + end], [end, 0, end], "k--", linewidth=1)
    ax.set(xlabel=place, ylabel="time")
figure.savefig(args.output, dpi=150)
