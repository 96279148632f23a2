"""The problems of the benchmark.

To profile one, run this in the present folder::

    from problems import PROBLEMS
    problem = PROBLEMS["heisenberg-64"]()
    problem.evolve()
"""

import dataclasses
import functools
import itertools

import numpy as np
from pyrazine24 import pyrazine24

import tnflow as tn

LOCAL_TOL = 1e-8


@dataclasses.dataclass(frozen=True)
class Problem:
    """Some second-order steps of the Schrödinger equation, at the ranks of `state`."""

    title: str
    h: tn.MPO
    state: tn.MPS
    dt: float
    steps: int
    hermitian: bool = True
    two_site: bool = False

    def evolve(self, **options):
        """Take the steps with tnflow; `options` go to `tn.evolve`."""
        if self.two_site:
            method = tn.TwoSite(rank=max(self.state.ranks), cutoff=0, local_tol=LOCAL_TOL)
        else:
            method = tn.Splitting(local_tol=LOCAL_TOL)
        equation, times = tn.Schrodinger(self.h), self.dt * np.arange(self.steps + 1)
        return tn.evolve(
            equation, self.state, times, dt=self.dt, method=method, progress=False, **options
        )


def henon_heiles(quick=False):
    """Return the problem of the paper at t = 0.5, when the state has filled its ranks."""
    modes, points, rank = (3, 12, 3) if quick else (10, 32, 18)
    h, start = tn.models.henon_heiles(modes, points=points)
    method = tn.Splitting(rank=rank, local_tol=LOCAL_TOL)
    dt = 0.1 if quick else 0.01
    state = tn.evolve(
        tn.Schrodinger(h), start, [0, 0.5], dt=dt, method=method, progress=False
    ).state
    title = f"Hénon–Heiles, {modes} modes, rank {rank}"
    return Problem(title, h, state, dt=0.01, steps=4, hermitian=False)


def pyrazine(quick=False):
    """Return pyrazine on a chain at t = 20 fs, whose sites have from 2 to 80 states."""
    (h, start), rank = (tn.models.pyrazine(levels=[4] * 4), 3) if quick else (pyrazine24(), 20)
    method = tn.Splitting(rank=rank, local_tol=1e-4)
    state = tn.evolve(tn.Schrodinger(h), start, [0, 20], dt=1, method=method, progress=False).state
    return Problem(f"Pyrazine, {len(h.dims) - 1} modes, rank {rank}", h, state, dt=0.5, steps=2)


def heisenberg(sites, rank, steps, quick=False, *, two_site=False):
    """Return the Heisenberg chain, from a random state."""
    sites, rank = (6, 4) if quick else (sites, rank)
    name = "TwoSite, Heisenberg" if two_site else "Heisenberg"
    return _from_random_state(name, tn.models.heisenberg(sites), rank, steps, two_site=two_site)


def long_range(quick=False):
    """Return an Ising chain whose couplings decay as a power, with bonds of up to sites / 2 + 2."""
    sites, rank = (6, 4) if quick else (24, 32)
    x, z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
    pairs = itertools.combinations(range(sites), 2)
    terms = [((j - i) ** -1.5 / 4, {i: x, j: x}) for i, j in pairs]
    terms += [(0.5, {i: z}) for i in range(sites)]
    return _from_random_state("Long-range Ising", tn.MPO.from_terms(terms, [2] * sites), rank, 3)


def spin_boson(quick=False):
    """Return a spin at the end of a chain of oscillators: an Ohmic bath with a cut-off at 1."""
    levels, rank = ([4, 3, 3], 3) if quick else ([12] * 3 + [10] * 4 + [8] * 6 + [6] * 6, 24)
    x, z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
    lower = {k: np.diag(np.sqrt(np.arange(1, n)), 1) for k, n in enumerate(levels, start=1)}
    terms = [(0.1, {0: x}), (0.2, {0: z, 1: lower[1] + lower[1].T})]
    for k, b in lower.items():
        terms.append((0.5 + 0.5 / (4 * k**2 - 1), {k: b.T @ b}))
        if k + 1 in lower:
            hopping, c = np.sqrt(k * (k + 1)) / (4 * k + 2), lower[k + 1]
            terms += [(hopping, {k: b.T, k + 1: c}), (hopping, {k: b, k + 1: c.T})]
    return _from_random_state("Spin-boson", tn.MPO.from_terms(terms, [2, *levels]), rank, 3)


def dense(quick=False):
    """Return a random complex Hermitian operator that has no zero, diagonal or identity block."""
    sites, size, bond, rank = (4, 3, 2, 3) if quick else (16, 4, 6, 32)
    random, cores = np.random.default_rng(0), []
    for left, right in itertools.pairwise([1, *[bond] * (sites - 1), 1]):
        core = random.standard_normal((left, size, size, right, 2)) @ [1, 1j]
        core = core + core.conj().swapaxes(1, 2)
        # With a mean of zero, the local operators would vanish exponentially with the length.
        core += 4 * np.sqrt(size) * np.eye(size)[:, :, None]
        cores.append(core)
    h = tn.MPO(cores)
    h = h * (np.sqrt(sites * size**sites) / h.norm())
    return _from_random_state("Random dense MPO", h, rank, 3)


def _from_random_state(name, h, rank, steps, two_site=False):
    state = tn.MPS.random(h.dims, rank, seed=0, dtype=complex)
    title = f"{name}, {len(h.dims)} sites, rank {rank}"
    return Problem(title, h, state, dt=0.05, steps=steps, two_site=two_site)


# Each function builds its problem, or with quick=True a tiny one of the same kind.
PROBLEMS = {
    "henon-heiles": henon_heiles,
    "pyrazine": pyrazine,
    "heisenberg-16": functools.partial(heisenberg, 64, 16, 4),
    "heisenberg-64": functools.partial(heisenberg, 32, 64, 3),
    "heisenberg-256": functools.partial(heisenberg, 24, 256, 2),
    "long-range": long_range,
    "spin-boson": spin_boson,
    "dense": dense,
    "two-site": functools.partial(heisenberg, 20, 64, 2, two_site=True),
}
