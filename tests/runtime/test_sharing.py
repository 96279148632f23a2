"""Work that threads share has the bits that it has on one."""

import threading

import numpy as np
import pytest

import tnflow as tn
from tnflow.runtime import threads


@pytest.fixture
def three_threads(monkeypatch):
    main = threading.get_ident()
    return lambda: monkeypatch.setattr(
        threads, "allowed", lambda: 3 if threading.get_ident() == main else 1
    )


@pytest.mark.parametrize("charges", [None, tn.Charges([[0, 1]] * 8)], ids=["dense", "charged"])
@pytest.mark.parametrize(
    "method", [tn.Splitting(), tn.TwoSite(cutoff=1e-4), tn.TEBD(cutoff=1e-4)], ids=repr
)
def test_a_run_has_the_same_bits(method, charges, three_threads, monkeypatch):
    def run():
        y0 = tn.MPS.random([2] * 8, 16, seed=0, charges=charges)
        equation = tn.Schrodinger(tn.models.heisenberg(8))
        return tn.evolve(equation, y0, [0, 0.1], dt=0.1, method=method).state.to_dense()

    whole = run()
    monkeypatch.setattr(threads, "PARALLEL_WORK", 0)
    monkeypatch.setattr(threads, "PIECE_WORK", 100.0)
    alone = run()
    three_threads()
    assert np.array_equal(run(), alone)
    np.testing.assert_allclose(alone, whole, atol=1e-12)


def test_helpers_work_side_by_side_hand_on_their_errors_and_end_with_the_run(three_threads):
    together, main, before = threading.Barrier(3), threading.get_ident(), threading.active_count()

    def meet(number):
        together.wait(60)
        return 1 / (number if threading.get_ident() != main else 1)

    three_threads()
    with threads.managed():
        assert threads.share(meet, [(1,)] * 3) == [1, 1, 1]
        with pytest.raises(ZeroDivisionError):
            threads.share(meet, [(0,)] * 3)
    assert threading.active_count() == before
