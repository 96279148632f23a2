"""Check damped modes on drawn problems, against QuTiP's hierarchy and closed forms.

The model and `Converged` get the same tolerance, and the error is given in units of both together.
A draw is passed over if QuTiP's answer does not settle at the depths that it can afford.
"""

import argparse
import itertools
import time
import warnings

import numpy as np
import qutip
from qutip.solver.heom import HEOMSolver
from threadpoolctl import threadpool_limits

import tnflow as tn

X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
TIMES = np.linspace(0, 6, 13)


def between(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def density(random, kind, temperature):
    """Return J, with a reorganisation energy from 0.02 to 2, and its bath in QuTiP, if any."""
    size, scale = between(random, 0.02, 2), between(random, 0.5, 3)
    if kind == "Drude":
        peer = qutip.DrudeLorentzEnvironment(temperature, size, scale)
        return lambda w: 2 * size * scale * w / (w**2 + scale**2), peer
    if kind == "underdamped":
        width, square = scale * between(random, 0.1, 1), 2 * size * scale**2
        peer = qutip.UnderDampedEnvironment(temperature, square**0.5, width, scale)
        return lambda w: square * width * w / ((w**2 - scale**2) ** 2 + (width * w) ** 2), peer
    if kind == "Ohmic":
        return lambda w: np.pi * size / scale * w * np.exp(-w / scale), None
    knots = np.r_[0, np.sort(random.uniform(0.3, 4, 6)), 5] * scale / 2
    heights = np.r_[0, random.uniform(0, 2 * size, 6), 0]
    return lambda w: np.interp(w, knots, heights, right=0), None


def hierarchy(peer, h, q, rho, kicks, terms, depth):
    """Return QuTiP's density matrices."""
    if isinstance(peer, qutip.DrudeLorentzEnvironment):
        bath, rest = peer.approximate("pade", Nk=terms, compute_delta=True)
    else:
        bath, rest = peer.approximate("matsubara", Nk=terms, compute_delta=True)
    q = qutip.Qobj(q)
    generator = qutip.liouvillian(qutip.Qobj(h)) + 2 * rest * qutip.lindblad_dissipator(q)
    options = {"progress_bar": False, "store_ados": True, "nsteps": 10**6}
    solver, state, states = HEOMSolver(generator, (bath, q), depth, options=options), None, [rho]
    for span in itertools.pairwise(TIMES):
        ados = solver.run(qutip.Qobj(rho) if state is None else state, span).ado_states[-1]
        state = np.array([ados.extract(k).full() for k in range(len(ados.labels))])
        gate = kicks.get(span[1], np.eye(2))
        state = gate @ state @ gate.conj().T
        states.append(state[0])
        state = state.transpose(0, 2, 1)  # QuTiP stacks columns
    return np.array(states)


def spin_boson(random, j, peer, temperature, tol):
    """A biased spin with a slanted coupling, and perhaps two kicks."""
    h, q = X / 2 + random.uniform(-1, 1) * Z / 2, (Z + random.uniform(0, 0.5) * X) / 2
    turn = (np.eye(2) - 1j * Y) / 2**0.5
    kicks = {2.0: turn, 3.5: X} if random.integers(2) else {}
    rho = np.diag([1.0, 0])
    before = hierarchy(peer, h, q, rho, kicks, 1, 6)
    for terms, depth in (2, 8), (3, 10), (4, 11):
        exact = hierarchy(peer, h, q, rho, kicks, terms, depth)
        if abs(exact - before).max() < tol / 4:
            return h, q, [1, 0], kicks, exact
        before = exact
    return None


def dephasing(random, j, peer, temperature, tol):
    """A projector that commutes with h, with up to three echo pulses."""
    pulses = np.sort(random.choice(TIMES[1:-1], random.integers(4), replace=False))
    x, weights = np.polynomial.legendre.leggauss(8)
    edges = np.linspace(0, 1, 3001) ** 3 * 600
    w = (edges[:-1, None] + np.outer(np.diff(edges), x + 1) / 2).ravel()
    power = j(w) * np.outer(np.diff(edges), weights / 2).ravel() / np.pi
    power /= np.tanh(w / (2 * temperature)) if temperature else 1
    exact = []
    for t in TIMES:
        ends = np.r_[0, pulses[pulses < t], t]
        signs = (-1.0) ** np.arange(len(ends) - 1)
        response = np.diff(np.exp(1j * np.outer(w, ends))) @ signs / w
        coherence = np.exp(-power @ abs(response) ** 2 / 2 - 1j * signs @ np.diff(ends)) / 2
        rho = np.array([[0.5, coherence], [coherence.conjugate(), 0.5]])
        exact.append(rho.T if np.sum(pulses <= t) % 2 else rho)
    return Z / 2, Z / 2, [0.5**0.5] * 2, dict.fromkeys(pulses, X), np.array(exact)


def emission(random, j, peer, temperature, tol):
    """A spin that decays into the vacuum by a rotating-wave coupling, which has one quantum."""
    edges = np.linspace(0, 1, 1501) ** 2 * 60
    w, gap = (edges[1:] + edges[:-1]) / 2, random.uniform(0, 3)
    one = np.diag(np.r_[gap, w])
    one[0, 1:] = one[1:, 0] = np.sqrt(j(w) * np.diff(edges) / np.pi) / 2
    levels, vectors = np.linalg.eigh(one)
    amplitudes = np.exp(-1j * np.outer(TIMES, levels)) @ vectors[0] ** 2
    exact = [[[2 - abs(a) ** 2, a.conjugate()], [a, abs(a) ** 2]] for a in amplitudes]
    return np.diag([0, gap]), np.eye(2, k=1) / 2, [0.5**0.5] * 2, {}, np.array(exact) / 2


def outcome(seed):
    """Return the kind of a problem, its error over both tolerances, and the seconds."""
    random = np.random.default_rng(seed)
    kind = ["Drude", "underdamped", "Ohmic", "tabulated"][seed % 4]
    problem = [spin_boson if seed % 4 < 2 else emission, dephasing][seed // 4 % 2]
    temperature, tol = between(random, 0.2, 5), between(random, 1e-3, 1e-2)
    if problem is emission or problem is dephasing and not random.integers(3):
        temperature = 0.0
    j, peer = density(random, kind, temperature)
    if not (drawn := problem(random, j, peer, temperature, tol)):
        return None
    (h, q, y0, kicks, exact), began = drawn, time.process_time()
    couplings = [(tn.Bath(j, temperature=temperature), {0: q})]
    pulses = [(t, [(gate, [0])]) for t, gate in kicks.items()]
    observe = {"spin": lambda t, y: [y.expect({0: a}).real for a in (X, Y, Z)]}
    try:
        model = tn.with_baths(h, y0, couplings, duration=6, tol=tol, damped=True, kicks=pulses)
        run = tn.evolve(
            model.equation, model.start, TIMES, method=tn.Converged(tol), observe=observe
        )
        errors = run.observed["spin"] - np.einsum("tij,aji->ta", exact, [X, Y, Z])
        error = np.linalg.norm(errors, axis=1).max() / (2 * tol)
    except (tn.ConvergenceError, ValueError, UserWarning) as refusal:
        print(f"{seed}: {refusal}")
        error = np.nan
    return f"{kind}, {problem.__name__.replace('_', '-')}", error, time.process_time() - began


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=100, help="the number of problems")
    parser.add_argument("--verbose", action="store_true", help="show each problem")
    args, rows = parser.parse_args(), []
    warnings.simplefilter("error", UserWarning)
    with threadpool_limits(1):
        for seed in itertools.count(args.first):
            if row := outcome(seed):
                rows.append(row)
                if args.verbose:
                    print("{} {}: {:.2f}, {:.1f} s".format(seed, *row), flush=True)
            if len(rows) == args.count:
                break
    print("| Kind | Problems | Refused | Largest error / both tolerances | Median s | Most s |")
    for kind in sorted({row[0] for row in rows}):
        errors, seconds = np.transpose([row[1:] for row in rows if row[0] == kind])
        print(
            f"| {kind} | {len(errors)} | {np.isnan(errors).sum()} | {np.nanmax(errors):.2f} "
            f"| {np.median(seconds):.1f} | {seconds.max():.0f} |"
        )
