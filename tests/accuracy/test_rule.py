"""The error bars of `Converged`, on made-up runs whose errors are known."""

import numpy as np
import pytest

from tnflow.accuracy.rule import Entry, Key, Table


@pytest.mark.parametrize("power", [1.5, 2])
@pytest.mark.parametrize("tails", [(0.12, 0.064, 0.044), (0.1, 0.02, 0.014), (0.1, 0.03, 0.01)])
def test_the_bars_of_the_ranks_cover_errors_that_follow_the_tails(tails, power):
    """A small step in rank after a large one changes little, although much is still cut."""
    table, shape = Table(1e-2, tails=dict(enumerate(tails))), np.outer([0, 1], [1, -2, 3, 5])
    for level, tail in enumerate(tails):
        errors = shape * tail**power
        table.entries[Key(0, level, 0)] = Entry(errors, np.ones(2, bool), 0 * errors, 0.25)
    bars = table.rank_bars(Key(0, 2, 0))
    assert (abs(errors) <= bars).all() and (bars <= 20 * abs(errors)).all()
