"""Measure stiff and semilinear problems as their grids grow.

The whole takes about five minutes. Name sections to run only those.
"""

import argparse
import functools
import time
import tracemalloc

import numpy as np
import scipy.fft
import scipy.sparse

import tnflow as tn

TOL = 1e-3
sine_modes = functools.partial(scipy.fft.dstn, type=1, norm="ortho")


def timed(function, *arguments, **options):
    began = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - began


def adaptive(equation, y0, end):
    return timed(tn.evolve, equation, y0, [0, end], method=tn.Adaptive(TOL), progress=False)


def relative(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*names):
    row(*names)
    print("|---" * len(names) + "|")


def interval(points):
    """Return the inner points of (0, 1), and the eigenvalues of the second difference on them."""
    x = np.arange(1, points + 1) / (points + 1)
    return x, -4 * ((points + 1) * np.sin(np.pi * x / 2)) ** 2


def second_difference(points):
    return (points + 1) ** 2 * scipy.sparse.diags([1.0, -2, 1], [-1, 0, 1], (points, points))


def on_both_axes(matrix, *coupling):
    terms = [(1, {0: matrix}), (1, {1: matrix}), *coupling]
    return tn.MPO.from_terms(terms, matrix.shape)


def heat(quick):
    """Heat equation in QTT form from the indicator of (1/4, 1/2), to t = 0.01."""
    header("Points", "Source", "Error", "Estimate", "Steps", "Rank", "Seconds")
    for bits, axes in [(6, 1)] if quick else [(10, 1), (15, 1), (20, 1), (10, 2)]:
        x, rates = interval(2**bits)
        rates = functools.reduce(np.add.outer, [rates] * axes)
        lines = 1.0 * ((x > 0.25) & (x < 0.5)), np.exp(-200 * (x - 0.7) ** 2)
        u, b = (functools.reduce(np.outer, [line] * axes) for line in lines)
        a = -((2**bits + 1) ** 2) * tn.qtt.laplacian(bits, axes)
        for strength in (0, 50):
            source = strength * tn.qtt.from_vector(b, tol=1e-9) if strength else None
            run, seconds = adaptive(tn.Linear(a, source), tn.qtt.from_vector(u), 0.01)
            inflow = strength * np.expm1(0.01 * rates) / rates * sine_modes(b)
            exact = sine_modes(np.exp(0.01 * rates) * sine_modes(u) + inflow).ravel()
            errors = relative(tn.qtt.to_vector(run.state), exact), run.error_estimate
            work = run.stats["steps"], run.stats["max_rank"], f"{seconds:.1f}"
            points = " × ".join([f"2^{bits}"] * axes)
            row(points, "yes" if strength else "no", *(f"{e:.1e}" for e in errors), *work)


def strang(u, epsilon, end, steps):
    """Return Strang splitting with real FFTs on all cores, and with the exact reaction."""
    squares, h = scipy.fft.fftfreq(len(u), 1 / len(u)) ** 2, end / steps
    decay = np.exp(
        -epsilon * h * np.add.outer(np.add.outer(squares, squares), squares[: len(u) // 2 + 1])
    )

    def react(u, h):
        scale = u * u
        scale *= -np.expm1(-2 * h)
        scale += np.exp(-2 * h)
        return np.divide(u, np.sqrt(scale, out=scale), out=scale)

    u = react(u, h / 2)
    for step in range(steps, 0, -1):
        modes = scipy.fft.rfftn(u, workers=-1)
        modes *= decay
        u = react(
            scipy.fft.irfftn(modes, u.shape, overwrite_x=True, workers=-1), h if step > 1 else h / 2
        )
    return u


def droplets(x):
    def bump(centre):
        return np.exp(2 * (np.cos(x - centre) - 1))

    first, second = tn.MPS.product([bump(2.4)] * 3), tn.MPS.product([bump(4), bump(3.5), bump(3)])
    return 2 * first + 2 * second - 0.8 * tn.MPS.product([np.ones_like(x)] * 3)


def waves(x):
    one = np.ones_like(x)
    terms = [np.sin(x)] * 3, [np.cos(2 * x), one, np.cos(x)], [one, np.cos(x), np.sin(2 * x)]
    return sum(weight * tn.MPS.product(vectors) for weight, vectors in zip((0.8, 0.3, 0.2), terms))


def cells(x):
    return 0.3 * tn.MPS.product([np.sin(x)] * 3)


def allen_cahn(quick):
    """Allen-Cahn equation on three periodic axes, against Strang splitting to the same error."""
    header(
        "Start", "Points", "Error", "Steps", "Rank", "Seconds", "Strang's steps", "Seconds", "Ratio"
    )
    coarse = 16 if quick else 64
    for start, epsilon, end in [(cells, 0.1, 4), (waves, 0.1, 2), (droplets, 0.05, 4)][
        : 1 if quick else 3
    ]:
        # The coarse grid resolves the solution, so it gives the answer and the errors for all.
        u = start(np.arange(coarse) * 2 * np.pi / coarse).to_dense()
        exact = (4 * strang(u, epsilon, end, 200) - strang(u, epsilon, end, 100)) / 3
        for points in [coarse] if quick else [64, 256, 512]:
            basis = tn.models.FourierBasis(points, box=(0, 2 * np.pi))
            terms = [(-epsilon, {axis: basis.momentum(2)}) for axis in range(3)]
            equation = tn.Field(
                lambda t, y: y - tn.lazy(y) ** 3, linear=tn.MPO.from_terms(terms, [points] * 3)
            )
            run, seconds = adaptive(equation, start(basis.grid), end)
            sampled = tn.MPS([core[:, :: points // coarse] for core in run.state.cores])
            error, rival = relative(sampled.to_dense(), exact), ["", "", ""]
            if points <= 256:
                errors = (relative(strang(u, epsilon, end, k), exact) for k in range(1, 200))
                steps = next(k for k, theirs in enumerate(errors, 1) if theirs <= error)
                theirs = timed(strang, start(basis.grid).to_dense(), epsilon, end, steps)[1]
                rival = [steps, f"{theirs:.2f}", f"{theirs / seconds:.2g}"]
            work = run.stats["steps"], run.stats["max_rank"], f"{seconds:.1f}"
            row(start.__name__, f"{points}³", f"{error:.1e}", *work, *rival)


def lyapunov(quick):
    """Differential Lyapunov equation X' = A X + X A + b b^T with a sparse A, to t = 0.1."""
    header("Size", "Error", "Steps", "Rank", "Seconds", "Peak MB")
    for size in [2000] if quick else [25_000, 50_000, 100_000]:
        x, rates = interval(size)
        u, b = np.sin(np.pi * x) + x * (1 - x) * np.cos(7 * x), 5 * np.exp(-200 * (x - 0.4) ** 2)
        tracemalloc.start()
        a = on_both_axes(second_difference(size))
        run, seconds = adaptive(tn.Linear(a, tn.MPS.product([b, b])), tn.MPS.product([u, u]), 0.1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        left, right = run.state.cores
        u, b, left, right = (sine_modes(v, axes=0)[:400] for v in (u, b, left[0], right[..., 0].T))
        rates = np.add.outer(rates[:400], rates[:400])
        exact = np.exp(0.1 * rates) * np.outer(u, u) + np.expm1(0.1 * rates) / rates * np.outer(
            b, b
        )
        work = run.stats["steps"], run.stats["max_rank"], f"{seconds:.1f}", round(peak / 1e6)
        row(f"{size:,}", f"{relative(left @ right.T, exact):.1e}", *work)


# Each section below shows the gain of a rule in tnflow/local, whose comment names it.


def cost(equation, y0, end, method=None, dt=None):
    header("Steps", "Products", "Seconds")
    options = {"method": method or tn.Adaptive(TOL), "dt": dt, "progress": False}
    run, seconds = timed(tn.evolve, equation, y0, [0, end], **options)
    row(run.stats["steps"], run.stats["products"], f"{seconds:.2f}")


def jumps(quick):
    """Master equation of a chain of four species, of which two turn into each other quickly."""
    states, terms = 4 if quick else 16, []
    gain, loss = np.eye(states, k=-1), np.diag(np.arange(1, states), 1)
    reactions = (2, None, 0), (1e3, 0, 1), (1e3, 1, 0), (1, 3, None), (2, 1, 2), (2, 2, 3)
    for rate, before, after in reactions:
        jump = {k: matrix for k, matrix in ((before, loss), (after, gain)) if k is not None}
        terms += [(rate, jump), (-rate, {k: np.diag(m.sum(axis=0)) for k, m in jump.items()})]
    p0 = tn.MPS.product(np.eye(states)[[states // 3, 0, 0, 0]])
    cost(tn.Linear(tn.MPO.from_terms(terms, [states] * 4)), p0, 1, tn.Adaptive(3e-3))


def coefficients(quick):
    """Diffusion on a square, with variable coefficients."""
    x, _ = interval(16 if quick else 256)
    second, weight = second_difference(len(x)).toarray(), np.diag(1 + np.sin(2 * np.pi * x) / 2)
    a = tn.MPO.from_terms([(1, {k: second, 1 - k: weight}) for k in range(2)], [len(x)] * 2)
    cost(tn.Linear(a), tn.MPS.product([1.0 * (abs(x - 0.4) < 0.2)] * 2), 0.01)


def cube(quick):
    """Lyapunov equation whose sparse matrix is the Laplacian on a cube."""
    x, _ = interval(4 if quick else 24)
    a = functools.reduce(scipy.sparse.kronsum, [second_difference(len(x))] * 3)
    u = functools.reduce(np.kron, [1.0 * ((x > 0.25) & (x < 0.5))] * 3)
    cost(tn.Linear(on_both_axes(a)), tn.MPS.product([u, u]), 0.01)


def dense_site(quick):
    """One step of diffusion on a square, in a large Fourier basis."""
    basis = tn.models.FourierBasis(16 if quick else 1600, box=(0, 2 * np.pi))
    u0 = tn.MPS.product([1.0 * (abs(basis.grid - 3) < 1)] * 2).pad(4)
    cost(tn.Linear(on_both_axes(-basis.momentum(2))), u0, 0.01, tn.BUG(rank=4), 0.01)


def lattice(quick):
    """One step of a wave packet on a large square lattice, which is not stiff."""
    size = 50 if quick else 50_000
    x, h = np.arange(size) - size / 2, on_both_axes(second_difference(size) / (size + 1) ** 2)
    psi0 = tn.MPS.product([np.exp(-(x**2) / 50 + 1j * x)] * 2)
    cost(tn.Schrodinger(h), psi0, 4, tn.Splitting(rank=8, order=1), 4)


def packet(quick):
    """One step of a wave packet on two coupled axes with fine grids."""
    x, _ = interval(16 if quick else 1600)
    h = on_both_axes(-second_difference(len(x)), (1e4, {0: np.diag(x), 1: np.diag(x)}))
    psi0 = tn.MPS.product([np.exp(-200 * (x - 0.4) ** 2 + 50j * x)] * 2)
    cost(tn.Schrodinger(h), psi0, 1e-4, tn.Splitting(rank=2, order=1), 1e-4)


def qtt_packet(quick):
    """Two steps of a free wave packet in QTT form."""
    bits = 6 if quick else 10
    x, h = interval(2**bits)[0], 4**bits * tn.qtt.laplacian(bits)
    psi0 = tn.qtt.from_vector(np.exp(-200 * (x - 0.4) ** 2 + 50j * x), tol=1e-8)
    cost(tn.Schrodinger(h), psi0, 2e-3, tn.Splitting(rank=8), 1e-3)


def main():
    rules = jumps, coefficients, cube, dense_site, lattice, packet, qtt_packet
    sections = {section.__name__: section for section in (heat, allen_cahn, lyapunov, *rules)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(sections)}")
    parser.add_argument("--quick", action="store_true", help="tiny grids")
    args = parser.parse_args()
    for name in args.names or sections:
        print(f"\n{sections[name].__doc__}\n")
        sections[name](args.quick)


if __name__ == "__main__":
    main()
