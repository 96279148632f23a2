"""The levels of the modes, against dense matrices with many more."""

import numpy as np
import pytest

import tnflow as tn

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, Z, UP = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), tn.MPS.product([[1, 0]])


def exact(h, q, modes, temperature, t, sizes):
    """The mean of Z from the state 0, with real modes in their thermal mixture."""
    terms, weights = [(1, {0: h})], np.ones(1)
    for k, ((w, g), size) in enumerate(zip(modes, sizes), 1):
        b = tn.models.boson(size)
        terms += [(w, {k: b.n}), (g, {0: q, k: b.b + b.bdag})]
        weights = np.kron(weights, (np.exp(-w / temperature) if temperature else 0) ** np.r_[:size])
    levels, u = np.linalg.eigh(tn.MPO.from_terms(terms, [2, *sizes]).to_dense())
    first = u[: len(weights)]
    products = (first.T * weights / weights.sum() @ first) * (2 * first.T @ first - np.eye(len(u)))
    phases = np.exp(1j * np.outer(t, levels))
    return (phases @ products * phases.conj()).sum(axis=1).real


@pytest.mark.parametrize(
    ("h", "q", "modes", "temperature", "end", "sizes"),
    [
        # One transition gives a mode many quanta, as in Marcus's inverted regime.
        (3 * Z + 0.8 * X, Z, [(1, 0.7)], 0, 30, [60]),
        (2.5 * Z + 0.5 * X, Z + X / 2, [(1.7, 0.8)], 0, 10, [60]),
        pytest.param(2.4 * Z + X / 2, X, [(0.8, 0.6)], 0.5, 10, [80], marks=pytest.mark.slow),
        pytest.param(
            X / 2 + Z / 5, Z, [(1, 0.3), (2, 0.4)], 1, 10, [22, 12], marks=pytest.mark.slow
        ),
    ],
)
def test_levels_are_added_where_they_would_run_out(h, q, modes, temperature, end, sizes):
    couplings, t = (
        [(tn.Bath(modes=modes, temperature=temperature), {0: q})],
        np.linspace(0, end, 11),
    )
    model = tn.with_baths(tn.MPO.from_dense(h, [2]), UP, couplings, duration=end)
    run = tn.evolve(model.equation, model.start, t, method=tn.Converged(1e-3), observe={0: {0: Z}})
    assert abs(run.observed[0] - exact(h, q, modes, temperature, t, sizes)).max() < 1e-3


@pytest.mark.parametrize(
    "method", [tn.Converged(0.1), tn.Adaptive(0.1), tn.TEBD(), tn.BUG(), tn.TwoSite()], ids=repr
)
def test_a_run_that_reaches_the_last_levels_fails(method):
    couplings = [(tn.Bath(modes=[(1, 0.5)]), {0: Z})]
    model = tn.with_baths(tn.MPO.from_dense(X, [2]), UP, couplings, duration=1)
    vectors = {site: np.eye(size)[-1] for site, size in model.start.dims.items()}
    full = tn.TreeState.product(model.start.graph, vectors)
    with pytest.raises(tn.ConvergenceError, match="coupling 0 have reached their last levels"):
        tn.evolve(model.equation, full, [0.5, 0.52], dt=0.02, method=method, observe={0: {0: Z}})
