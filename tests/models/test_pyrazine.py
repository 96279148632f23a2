"""The model of pyrazine with 24 modes."""

import networkx as nx
import numpy as np
import pytest

import tnflow as tn

HBAR = 0.6582119569
S2 = {"el": np.diag([0, 1])}
# From a chain of rank 64 with steps of 0.5 fs, at t = 2.5, 5, 7.5 and 10 fs.
POPULATION = [0.8783, 0.9062, 0.8526, 0.7958]
A_AT_2T = [0.3158 + 0.2852j, -0.0825 + 0.0479j, 0.027 - 0.0202j, -0.0249 + 0.0219j]


def basis_state(h, **excited):
    vectors = {site: np.eye(size)[excited.get(site, 0)] for site, size in h.dims.items()}
    return tn.TreeState.product(nx.Graph(list(h.ranks)), vectors)


def test_the_start_is_a_product_on_a_tree_of_degree_three():
    h, psi0 = tn.models.pyrazine(modes=24)
    assert len(h.dims) == 25 and h.dims["v18b"] == 80 and h.dtype == float
    assert max(dict(nx.Graph(list(h.ranks)).degree).values()) == 3
    assert set(psi0.ranks.values()) == {1}
    assert psi0.inner(basis_state(h, el=1)) == pytest.approx(1)


@pytest.mark.parametrize(
    ("bra", "ket", "element"),
    [
        ({"el": 1, "v10a": 1}, {}, 0.20804 / 2**0.5),
        ({"v8a": 1}, {}, -0.04448 / 2**0.5),
        ({"el": 1, "v8b": 2}, {"el": 1}, -0.06332 / 2**0.5),
        ({"el": 1, "v18b": 1, "v19b": 1}, {"el": 1}, 0.07),
        ({"el": 1, "v11": 1}, {"v14": 1}, -0.0178),
        ({"v3": 1, "v19b": 1}, {}, 0.0),
    ],
)
def test_matrix_elements_are_the_published_parameters(bra, ket, element):
    h, _ = tn.models.pyrazine(modes=24, levels=[3] * 24)
    assert HBAR * basis_state(h, **bra).inner(h @ basis_state(h, **ket)) == pytest.approx(element)


def test_freezing_twenty_modes_leaves_the_four_mode_model():
    h, _ = tn.models.pyrazine(modes=24, levels=[3, 4, 2, 2, *[1] * 20])
    four = tn.models.pyrazine(modes=4, levels=[3, 4, 2, 2])[0].to_dense()
    # There 9a stands before 1.
    four = four.reshape([2, 3, 4, 2, 2] * 2).swapaxes(3, 4).swapaxes(8, 9).reshape(96, 96)
    shifts = (h.to_dense() - four).reshape(2, 48, 2, 48)
    for state in range(2):  # the frozen modes add only their zero-point energies
        assert np.allclose(shifts[state, :, state], shifts[state, 0, state, 0] * np.eye(48))


@pytest.mark.parametrize("count", [2, pytest.param(4, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_first_femtoseconds_match_a_long_run_on_a_chain(count):
    h, psi0 = tn.models.pyrazine(modes=24)
    seen = tn.evolve(
        tn.Schrodinger(h),
        psi0,
        2.5 * np.arange(count + 1),
        dt=0.625,
        method=tn.Splitting(rank=12, local_tol=1e-5),
        observe={"S2": S2, "a": lambda t, psi: psi.conj().inner(psi)},
    ).observed
    assert np.abs(seen["S2"][1:] - POPULATION[:count]).max() < 5e-3
    assert np.abs(seen["a"][1:] - A_AT_2T[:count]).max() < 5e-3


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"modes": 12}, ValueError, "modes must be 4 or 24"),
        ({"modes": "24"}, TypeError, "modes"),
        ({"modes": 24, "levels": [4] * 4}, ValueError, "each of the modes"),
        ({"modes": 24, "levels": [4] * 23 + [0]}, ValueError, "mode 11"),
    ],
)
def test_bad_input_is_named(options, error, message):
    with pytest.raises(error, match=message):
        tn.models.pyrazine(**options)
