"""Draw calls that leave every option at its default, and check them against exact answers.

The seeds are fresh each time. An observable may be off by 1e-3 of its largest value, or of its
operator's norm if it vanishes; without observables, the state by 1e-3 of its norm. With
baths, the tolerance of the model comes on top, and a thermal state has its own. A warning excuses
nothing. Exits with 1 if a call is off, or if more than 2% of them are refused with an exception.
"""

import functools
import itertools
import secrets
import time
from typing import NamedTuple

import error_bars
import networkx as nx
import numpy as np
import scipy.integrate
import scipy.sparse.linalg
import scipy.special
import textbook
from accuracy import DOWN, UP, X, Y, Z, exchange, matrix
from survey import recorded, survey
from textbook import PLUS, Problem, flowed, repeated

import tnflow as tn

TOL, VANISHING, BATH_TOL, THERMAL_TOL = 1e-3, 1e-6, 1e-3, 1e-4


class Observable(NamedTuple):
    """An entry of `observe`, its exact values, and the norm of its operator if it has one."""

    entry: object
    exact: np.ndarray
    norm: float = 0.0

    def scaled(self, size):
        """Return `size` times the observable."""

        def function(t, y):
            return size * self.entry(t, y)

        if isinstance(self.entry, dict):
            (site, first), *rest = self.entry.items()
            entry = dict([(site, size * first), *rest])
        else:
            entry = function if callable(self.entry) else size * self.entry
        return Observable(entry, size * np.asarray(self.exact), size * self.norm)

    def error(self, values, model_tol):
        """Return the largest error of `values`, in units of the tolerance."""
        scale = np.abs(self.exact).max()
        tol = TOL * (scale if scale > VANISHING * self.norm else self.norm) + model_tol * self.norm
        return np.abs(values - self.exact).max() / tol


def observed_error(rng, equation, y0, times, observables, model_tol=0.0):
    """Observe some of `observables` in one call, half of them scaled by 1e-6 to 1e6."""
    names = rng.permutation([*observables])[: rng.integers(1, 5)].tolist()
    sizes = 10 ** (rng.uniform(-6, 6, len(names)) * rng.integers(2, size=len(names)))
    chosen = {name: observables[name].scaled(size) for name, size in zip(names, sizes)}
    run = tn.evolve(equation, y0, times, observe={name: it.entry for name, it in chosen.items()})
    return np.max([it.error(run.observed[name], model_tol) for name, it in chosen.items()])


def entropies(y, dims):
    cuts = np.cumprod(dims)[:-1]
    weights = (np.linalg.svd(y.reshape(cut, -1), compute_uv=False) ** 2 for cut in cuts)
    return [scipy.special.entr(p / p.sum()).sum() for p in weights]


def operator_like(y, terms):
    if isinstance(y, tn.MPS):
        return tn.MPO.from_terms(terms, y.dims)
    return tn.TreeOperator.from_terms(y.graph, terms, y.dims)


def dense_error(rng, problem, energy=None, shift=None, dense=matrix):
    """Judge a problem with dense answers: by its last state, or four times in five by observables.

    `energy` has the terms of the Hamiltonian, `shift` lowers a site, and `dense` multiplies out.
    """
    equation, y0, times, states = problem
    if rng.random() < 0.2:
        found = tn.evolve(equation, y0, times).state.to_dense().ravel()
        return np.linalg.norm(found - states[-1]) / np.linalg.norm(states[-1]) / TOL
    dims, is_mixed = y0.to_dense().shape, isinstance(equation, tn.Lindblad)

    def means(terms):
        a = dense(terms, dims)
        if is_mixed:
            return np.array([np.trace(a @ y.reshape(a.shape)) for y in states])
        return np.array([np.vdot(y, a @ y) / np.vdot(y, y) for y in states])

    def product(factors):
        norm = np.prod([np.linalg.norm(factor, 2) for factor in factors.values()])
        return Observable(factors, means([(1, factors)]), norm)

    def total(terms):
        norm = scipy.sparse.linalg.norm(dense(terms, dims), 1)
        return Observable(operator_like(y0, terms), means(terms), norm)

    level, (i, j) = np.diag(np.linspace(1, -1, dims[0])), rng.permutation(len(dims))[:2].tolist()
    profile = np.transpose([means([(1, {k: level})]) for k in range(len(dims))])
    shift = np.eye(dims[0], k=1) if shift is None else shift
    observables = {
        "profile": Observable(level, profile, 1),
        "site": product({i: level}),
        "pair": product({i: level, j: level}),
        "hop": product({i: shift.T, j: shift}),
        "coherence": product({i: shift + shift.T}),  # vanishes if a charge is definite
        "total": total(repeated(len(dims), 1, level)),  # often conserved, and often zero
    }
    if energy:
        observables["energy"] = total(energy)
    if isinstance(equation, tn.Schrodinger):
        overlaps = [np.vdot(states[0], y) for y in states]
        observables["overlap"] = Observable(lambda t, y: y0.inner(y), overlaps)
        if isinstance(y0, tn.MPS):
            exact = [entropies(y, dims) for y in states]
            observables["entropy"] = Observable(lambda t, y: y.entropy(), exact, 1)
    return observed_error(rng, equation, y0, times, observables)


def outputs(rng, end):
    """Return few or many times, which are now and then uneven."""
    return end * np.linspace(0, 1, rng.choice([2, 3, 6, 11, 41])) ** rng.choice([1, 1, 1, 2])


def chain_or_tree(rng, sites):
    """Return the edges of a chain or a tree, and a state on it with all spins up."""
    if rng.random() < 0.7:
        return [*itertools.pairwise(range(sites))], tn.MPS.product([UP] * sites)
    graph = error_bars.random_tree(rng, sites)
    return [*graph.edges], tn.TreeState.product(graph, dict.fromkeys(range(sites), UP))


def state_like(y, vector):
    array = vector.reshape(y.to_dense().shape)
    if isinstance(y, tn.MPS):
        return tn.MPS.from_dense(array)
    return tn.TreeState.from_dense(y.graph, array, y.dims)


def ising(edges, g):
    return [(-1, {i: Z, j: Z}) for i, j in edges] + repeated(len(edges) + 1, -g, X)


def xxz(edges, delta):
    return exchange(edges) + [((delta - 1) / 4, {i: Z, j: Z}) for i, j in edges]


def quench_error(rng, y0, terms):
    start, times = y0.to_dense(), outputs(rng, rng.uniform(0.3, 3))
    states = flowed(-1j * matrix(terms, start.shape), start.ravel(), times)
    equation = tn.Schrodinger(operator_like(y0, terms))
    return dense_error(rng, Problem(equation, y0, times, states), terms)


def ground_states(rng):
    """Quenches from ground states."""
    edges, up = chain_or_tree(rng, int(rng.integers(6, 11)))
    model = rng.choice([ising, xxz])
    y0 = tn.ground_state(operator_like(up, model(edges, rng.uniform(1, 5)))).state
    return quench_error(rng, y0, model(edges, textbook.coupling(rng, 0.2, 1.5)))


def cats(rng):
    """Quenches from cat states."""
    sites = int(rng.integers(6, 13))
    edges, up = chain_or_tree(rng, sites)
    cell = [UP, (UP, DOWN)[rng.integers(2)]]
    half = functools.reduce(np.kron, (cell * sites)[:sites])
    y0 = state_like(up, half + rng.choice([1, -1, 1j, 0.01]) * half[::-1])
    model = rng.choice([ising, xxz])
    return quench_error(rng, y0, model(edges, textbook.coupling(rng, 0.2, 1.5)))


def dimers(rng):
    """Quenches from dimers."""
    pairs, dimer = int(rng.integers(3, 7)), np.array([0, 1, rng.choice([-1, 1]), 0]) / np.sqrt(2)
    edges, up = chain_or_tree(rng, 2 * pairs)
    y0 = state_like(up, functools.reduce(np.kron, [dimer] * pairs))
    if rng.random() < 0.5:
        y0 = y0.with_charges(tn.Charges.find(operator_like(up, exchange(edges))))
    return quench_error(rng, y0, xxz(edges, textbook.coupling(rng, -1, 2)))


def products(rng):
    """Quenches of spins and bosons from product states."""
    kinds = textbook.ising, textbook.tilted, textbook.xxz, textbook.next_neighbour, textbook.bosons
    return dense_error(rng, rng.choice(kinds)(rng))


def pulse(rng, end):
    """Return a short bell or box with an area near 1, and the times that enclose it."""
    centre, width = end * rng.uniform(0.2, 0.8), end * 10 ** rng.uniform(-2.7, -1.3)
    height, breaks = rng.uniform(0.3, 1) / width, [centre - width, centre + width]
    shapes = (
        lambda t: height * np.exp(-((3 * (t - centre) / width) ** 2)),
        lambda t: height / 2 * (abs(t - centre) < width),
    )
    return rng.choice(shapes), [0, *breaks, end]


def pulsed(rng):
    static, drive = lambda n: repeated(n, -1.0, Z, Z), lambda n: repeated(n, 1.0, X)
    return textbook.under_a_drive(rng, static, drive, *pulse(rng, rng.uniform(0.5, 3)))


def drives(rng):
    """Waves, ramps, kicks and short pulses."""
    return dense_error(rng, rng.choice([textbook.driven, textbook.kicked, pulsed])(rng))


def with_strings(terms, dims):
    """Return the sparse matrix of spinless fermions, with a string for each odd factor."""

    def factor(site, a):
        string = dict.fromkeys(range(site), Z) if not a.diagonal().any() else {}
        return matrix([(1, string | {site: np.array(a.tolist())})], dims)

    return sum(
        c * functools.reduce(lambda a, b: a @ b, itertools.starmap(factor, factors.items()))
        for c, factors in terms
    )


def fermions(rng):
    """Fermions on a ring with a chord, closed or with loss."""
    f, is_open = tn.models.fermion(), rng.random() < 0.3
    n = int(rng.integers(3, 6) if is_open else rng.integers(4, 11))
    dims, bonds = [2] * n, [*nx.cycle_graph(n).edges, rng.permutation(n)[:2].tolist()]
    terms = [(-1, {i: f.cdag, j: f.c}) for bond in bonds for i, j in (bond, bond[::-1])]
    terms += repeated(n, rng.choice([0, rng.uniform(0, 3)]), f.n, f.n)
    vectors, times = np.eye(2)[rng.permutation(n) % 2], outputs(rng, rng.uniform(0.3, 2))
    h, y0 = tn.MPO.from_terms(terms, dims), tn.MPS.product(vectors)
    if rng.random() < 0.5:
        y0 = y0.with_charges(tn.Charges([f.charges] * n))
    start, dense_h = functools.reduce(np.kron, vectors), with_strings(terms, dims)
    if is_open:
        rate, jump = rng.uniform(0.1, 1), {int(rng.integers(n)): f.c}
        generator = textbook.lindbladian(dense_h, rate, [with_strings([(1, jump)], dims)])
        equation = tn.Lindblad(h, [(rate, jump)])
        states = flowed(generator, np.kron(start, start), times)
    else:
        equation, states = tn.Schrodinger(h), flowed(-1j * dense_h, start, times)
    return dense_error(rng, Problem(equation, y0, times, states), terms, f.c, with_strings)


def lindblad(rng):
    """Lindblad equations."""
    return dense_error(rng, textbook.open_chain(rng))


def as_field(rng):
    """Return an Ising chain whose pulse or mean field is hidden in the function of a `Field`."""
    n, end, g = int(rng.integers(2, 5)), rng.uniform(0.3, 1.2), rng.uniform(0.5, 2)
    dims, y0, times = [2] * n, tn.MPS.product([UP + 0j] * n), outputs(rng, end)
    terms = ising([*itertools.pairwise(range(n))], 0.7), [(1, {int(rng.integers(n)): Y})]
    (shape, breaks), is_pulse = pulse(rng, end), rng.random() < 0.5
    h, a = (matrix(part, dims) for part in terms)
    h_mpo, a_mpo = (tn.MPO.from_terms(part, dims) for part in terms)

    def slope(t, y):
        return -1j * (h @ y + (shape(t) if is_pulse else g * np.vdot(y, a @ y).real) * (a @ y))

    def field(t, y):
        return -1j * (shape(t) if is_pulse else g * y.expect(a_mpo)) * (tn.lazy(a_mpo) @ y)

    states = textbook.integrated(slope, y0.to_dense().ravel() + 0j, times, breaks)
    return Problem(tn.Field(field, linear=-1j * h_mpo), y0, times, states)


def fields(rng):
    """Spins under a `Field`: a pulse, or their own mean."""
    return dense_error(rng, as_field(rng))


def classical(rng):
    """Allen-Cahn, heat and master equations."""
    kinds = error_bars.allen_cahn, error_bars.heat, error_bars.from_textbook(textbook.cascade)
    equation, y0, times, measure, exact = rng.choice(kinds)(rng)
    values = Observable(lambda t, y: measure(y), exact)
    return observed_error(rng, equation, y0, times, {"values": values})


def dephasing(rng, times):
    """Return a spin whose energy an Ohmic bath shakes, with its coherence in closed form."""
    alpha, cutoff, s = rng.uniform(0.05, 0.5), rng.uniform(1, 4), rng.choice([0.5, 1, 3])
    temperature = rng.choice([0, rng.uniform(0.1, 1)])

    def integrand(w):
        density = alpha * w**s * cutoff ** (1 - s) * np.exp(-w / cutoff)
        thermal = density / np.tanh(w / (2 * temperature)) if temperature else density
        return 2 / np.pi * thermal * (np.sin(w * times / 2) / w) ** 2

    decay = np.exp(-scipy.integrate.quad_vec(integrand, 0, 40 * cutoff)[0])
    bath = tn.Bath.ohmic(alpha, cutoff, s=s, temperature=temperature)
    means = (X, decay * np.cos(times)), (Y, decay * np.sin(times)), (Z, 0 * times)
    return Z / 2, PLUS, (bath, {0: Z / 2}), means


def sharp_modes(rng, times):
    """Return a spin that tunnels among two oscillators, from the dense state of all three."""
    modes, b = rng.uniform([0.7, 0.1], [2.5, 0.4], (2, 2)), np.diag(np.sqrt(np.arange(1, 20)), 1)
    h, dims = X / 2 + rng.uniform(0, 0.5) * Z, [2, 20, 20]
    terms = [(1, {0: h})]
    for k, (w, g) in enumerate(modes, start=1):
        terms += [(w, {k: b.T @ b}), (g, {0: Z, k: b + b.T})]
    states = np.reshape(
        flowed(-1j * matrix(terms, dims), np.eye(1, 800)[0], times), (len(times), 2, -1)
    )
    means = [(a, np.einsum("tik,ij,tjk->t", states.conj(), a, states)) for a in (X, Y, Z)]
    return h, UP, (tn.Bath(modes=modes.tolist()), {0: Z}), means


def resonant_level(rng, times):
    """Return a level at a flat lead, from the motion of one particle on a fine grid of energies."""
    f, (energy, mu) = tn.models.fermion(), rng.uniform(-0.5, 0.5, 2)
    width, temperature = rng.uniform(0.2, 1, 2)
    w, weights = np.polynomial.legendre.leggauss(100)
    one = np.diag([energy, *w])
    one[0, 1:] = one[1:, 0] = np.sqrt(width * weights / (2 * np.pi))
    levels, u = np.linalg.eigh(one)
    filling = np.r_[0, scipy.special.expit((mu - w) / temperature)]
    exact = abs(np.exp(-1j * np.outer(times, levels)) * u[0] @ u.T) ** 2 @ filling
    lead = tn.Lead(([-1, 1], [width, width]), mu=mu, temperature=temperature)
    return energy * f.n, UP, (lead, {0: f.c}), [(f.n, exact)]


def baths(rng):
    """Baths and leads."""
    times = outputs(rng, rng.uniform(1, 4))
    kind = rng.choice([dephasing, sharp_modes, resonant_level])
    h, vector, coupling, means = kind(rng, times)
    h, y0 = tn.MPO.from_terms([(1, {0: h})], [2]), tn.MPS.product([vector])
    model = tn.with_baths(h, y0, [coupling], duration=times[-1])
    observables = {k: Observable({0: a}, exact, 1) for k, (a, exact) in enumerate(means)}
    return observed_error(rng, model.equation, model.start, times, observables, BATH_TOL)


def thermal(rng):
    """Thermal states."""
    n, beta = int(rng.integers(4, 8)), 10 ** rng.uniform(-1, 1.3)
    edges, up = chain_or_tree(rng, n)
    terms = rng.choice([ising, xxz])(edges, textbook.coupling(rng, 0.2, 1.5))
    terms += repeated(n, rng.choice([0, 0.2]), Z)
    energies, u = np.linalg.eigh(matrix(terms, [2] * n).toarray())
    weights, h = scipy.special.softmax(-beta * energies), operator_like(up, terms)
    rho, found = (u * weights) @ u.conj().T, tn.thermal_state(h, beta)
    errors = [
        (found.log_z - scipy.special.logsumexp(-beta * energies)) / n,
        (found.state.expect(h) - weights @ energies) / (np.sqrt(n) * energies.std()),
    ]
    for k in range(n):
        exact = np.einsum("aibajb->ij", rho.reshape((2**k, 2, 2 ** (n - k - 1)) * 2))
        errors += [*(found.state.density_matrix([k]) - exact).ravel()]
    return np.abs(errors).max() / THERMAL_TOL


# Each draws a problem, solves it, and returns the error in units of the tolerance.
KINDS = [
    *(ground_states, cats, dimers, products, drives, drives),
    *(fermions, lindblad, fields, classical, baths, thermal, cats, lindblad, baths),
]


class Outcome(NamedTuple):
    """A call. Its error is in units of the tolerance, and `refused` has its exception."""

    seed: int
    error: float
    warned: str
    refused: str
    seconds: float


def run(seed):
    began, error, refused = time.process_time(), 0.0, ""
    with recorded() as caught:
        try:
            error = float(KINDS[seed % len(KINDS)](np.random.default_rng(seed)))
        except Exception as exception:
            refused = repr(exception)
    warned = " ".join(str(warning.message) for warning in caught)
    return Outcome(seed, error, warned, refused, time.process_time() - began)


def is_off(outcome):
    return not outcome.error <= 1  # NaN is off too


def columns(calls):
    return {
        "Calls": len(calls),
        "Largest error / tol": f"{np.max([it.error for it in calls]):.2f}",
        "Warned": sum(bool(it.warned) for it in calls),
        "Refused": sum(bool(it.refused) for it in calls),
        "Seconds": round(sum(it.seconds for it in calls)),
    }


def has_failed(outcome):
    return is_off(outcome) or outcome.refused


def main():
    first = secrets.randbelow(10**9)
    outcomes = survey(__doc__, KINDS, run, columns, first=first, count=300, is_notable=has_failed)
    refused = np.mean([bool(outcome.refused) for outcome in outcomes])
    return int(any(map(is_off, outcomes)) or refused > 0.02)


if __name__ == "__main__":
    raise SystemExit(main())
