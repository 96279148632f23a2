"""Measure how tnflow's costs grow with the size of a problem.

Times come from a few repeats. Memory is what Python and NumPy allocate, from tracemalloc,
outside the timed steps, because tracing is slow. The whole takes a few minutes.
"""

import argparse
import gc
import itertools
import time
import timeit
import tracemalloc

import numpy as np
import opt_einsum

import tnflow as tn

X, Z = np.array([[0.0, 1.0], [1.0, 0.0]]), np.diag([1.0, -1.0])
DT = 0.05


def best_time(function, repeats, number=1):
    return min(timeit.repeat(function, gc.enable, repeat=repeats, number=number)) / number


def evolve_chain(h, state, steps, **options):
    equation, times = tn.Schrodinger(h), DT * np.arange(steps + 1)
    method = tn.Splitting(local_tol=1e-8)
    return tn.evolve(equation, state, times, dt=DT, method=method, progress=False, **options)


def chain(sites, rank):
    return tn.models.heisenberg(sites), tn.MPS.random([2] * sites, rank, seed=0, dtype=complex)


def length(quick, repeats):
    """Time and memory against the number of sites: Heisenberg chain, rank 8."""
    lengths = (8, 16) if quick else (100, 1_000, 10_000)
    runs, peaks, seconds = {}, {}, dict.fromkeys(lengths, 0.0)
    evolve_chain(*chain(8, 8), 2)  # what a process allocates only once is not counted
    for sites in lengths:
        h, state = chain(sites, 8)
        tracemalloc.start()
        times = DT * np.arange(repeats * lengths[-1] // sites + 2)
        equation, method = tn.Schrodinger(h), tn.Splitting(local_tol=1e-8)
        runs[sites] = tn.trajectory(equation, state, times, dt=DT, method=method, progress=False)
        next(runs[sites]), next(runs[sites])  # the start, and the first step with its set-up
        peaks[sites] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    # Equally long turns, and their mean: a best time would favour the short steps.
    for _, sites in itertools.product(range(repeats), lengths):
        steps = lengths[-1] // sites
        seconds[sites] += timeit.timeit(runs[sites].__next__, gc.enable, number=steps) / (
            steps * repeats
        )
    print("| sites | ms per step | µs per step and site | peak MB | kB per site |")
    print("| --- | --- | --- | --- | --- |")
    for sites in lengths:
        step, peak = seconds[sites], peaks[sites]
        cells = 1e3 * step, 1e6 * step / sites, peak / 1e6, peak / 1e3 / sites
        print(f"| {sites:,} |", " | ".join(f"{cell:,.1f}" for cell in cells), "|")


def duration(quick, repeats):
    """Memory against the number of steps: Heisenberg chain, 6 sites, rank 4."""
    steps = 20 if quick else 10_000
    marks = np.array([0, steps // 10, steps // 2, steps])

    def memory(t, state):
        gc.collect()
        return tracemalloc.get_traced_memory()

    h, state = chain(6, 4)
    tracemalloc.start()
    method, observe = tn.Splitting(), {"memory": memory}
    solution = tn.evolve(
        tn.Schrodinger(h), state, DT * marks, dt=DT, method=method, observe=observe, progress=False
    )
    tracemalloc.stop()
    for mark, (held, peak) in zip(marks[1:], solution.observed["memory"][1:]):
        print(f"- after {mark:,} steps: {held / 1e3:.0f} kB held, peak {peak / 1e3:.0f} kB")


def observables(quick, repeats):
    """Observing Z on every site, against one sweep (half a step): Heisenberg chain, rank 16."""
    for sites in (8,) if quick else (100, 1_000):
        h, state = chain(sites, 16)
        # Observables are measured in order, so the two clocks enclose the others.
        observe = {"before": lambda *_: time.perf_counter()}
        observe |= {site: {site: Z} for site in range(sites)}
        observe |= {"after": observe["before"]}
        observed = evolve_chain(h, state, repeats + 1, observe=observe).observed
        observing = (observed["after"] - observed["before"])[1:].min()
        sweep = (observed["before"][1:] - observed["after"][:-1])[1:].min() / 2
        print(
            f"- {sites:,} sites: {1e3 * observing:.1f} ms against {1e3 * sweep:.1f} ms, "
            f"or {observing / sweep:.2f} sweeps"
        )


def terms(quick, repeats):
    """MPO.from_terms: random couplings X X between all pairs of sites, and a field on each."""
    sites, random = 10 if quick else 200, np.random.default_rng(0)
    products = [{i: X, j: X} for i, j in itertools.combinations(range(sites), 2)]
    products += [{i: Z} for i in range(sites)]
    summands = [(random.normal(), product) for product in products]
    bond = max(tn.MPO.from_terms(summands, [2] * sites).ranks)
    seconds = best_time(lambda: tn.MPO.from_terms(summands, [2] * sites), repeats)
    print(f"- {len(summands):,} terms on {sites} sites: {seconds:.2f} s, largest bond {bond}")


def contraction(quick, repeats):
    """A small contraction done again and again: a block of a rank-8 state and a rank-5 operator."""
    indices, output = ["awb", "asc", "wstv", "btd"], "cvd"
    sizes = dict.fromkeys("abcd", 8) | dict.fromkeys("wv", 5) | dict.fromkeys("st", 2)
    random = np.random.default_rng(0)
    arrays = [random.normal(size=[sizes[index] for index in names]) for names in indices]
    formula = f"{','.join(indices)}->{output}"

    def network():
        tensors = (tn.Tensor(array, list(names)) for array, names in zip(arrays, indices))
        return tn.Network(dict(enumerate(tensors)))

    kept, order = network(), list(output)
    expression = opt_einsum.contract_expression(formula, *(array.shape for array in arrays))
    calls = {
        "opt_einsum.contract": lambda: opt_einsum.contract(formula, *arrays),
        "opt_einsum.contract_expression, planned before": lambda: expression(*arrays),
        "Network.contract, on one network": lambda: kept.contract(order).data,
        "Network.contract, on a network built each time": lambda: network().contract(order).data,
    }
    expected, seconds = np.einsum(formula, *arrays, optimize=True), {}
    for name, call in calls.items():
        np.testing.assert_allclose(call(), expected, atol=1e-10)
        seconds[name] = best_time(call, 3 * repeats, number=5 if quick else 500)
        speed = seconds["opt_einsum.contract"] / seconds[name]
        print(f"- {name}: {1e6 * seconds[name]:.0f} µs, {speed:.1f}×")


def sparse(quick, repeats):
    """Retracting a sparse increment: sites of size 10, rank 10."""
    sites, counts = (4, [100]) if quick else (20, [10_000, 100_000])
    random, state = np.random.default_rng(0), tn.MPS.random([10] * sites, 10, seed=0)
    for count in counts:
        indices, values = random.integers(10, size=(count, sites)), random.normal(size=count)

        def retract(indices=indices, values=values):
            return tn.retract(state, tn.Sparse(indices, values, state.dims))

        print(f"- {count:,} entries on {sites} sites: {best_time(retract, repeats):.2f} s")


def main():
    parts = {
        part.__name__: part for part in (length, duration, observables, terms, contraction, sparse)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts, help="default: all")
    parser.add_argument("--repeats", type=int, default=3, help="of each timing")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, timed once")
    args = parser.parse_args()
    for name in args.parts:
        print(f"{parts[name].__doc__}\n")
        parts[name](args.quick, 1 if args.quick else args.repeats)
        print(flush=True)


if __name__ == "__main__":
    main()
