"""MCTDH's built-in functions and operators, against closed forms and their defining properties."""

import numpy as np
import pytest
from mctdh_files import read_operator
from numpy.testing import assert_allclose

import tnflow as tn
from tnflow.models import FourierBasis, HermiteBasis, SineBasis

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GRID = SineBasis(7, (0.1, 0.9))
X = GRID.grid
ANGLE = np.arccos(X)


def matrix_of(label, basis, folder, parameters=""):
    job = read_operator(folder, "1 | f", {"x": basis}, parameters, f"f = {label}")
    return job.hamiltonian.to_dense()


FUNCTIONS = {
    "qs[2]^3": (2 - X**2) ** 1.5,
    "acos^2*asin*atan": ANGLE**2 * np.arcsin(X) * np.arctan(X),
    "asin[0.5,0.1,2]^2": (np.arcsin(X / 2 - 0.1) - 2) ** 2,
    "acos[0.5,0.1,2]": np.arccos(X / 2 - 0.1) - 2,
    "atan[3,0.1,2]": np.arctan(3 * X - 0.1) - 2,
    "texp^2*tgauss": np.exp(2 * ANGLE - ANGLE**2),
    "texp[2,0.3]": np.exp(2 * ANGLE - 0.6),
    "tgauss[2,0.3]^0.5": np.exp(-((ANGLE - 0.3) ** 2)),
    "ngauss": np.exp(-(X**2) / 2) / np.sqrt(2 * np.pi),
    "ngauss[0.5,0.3]": np.exp(-2 * (X - 0.3) ** 2) * np.sqrt(2 / np.pi),
    "legth:0": np.ones(7),
    "legth:2": 1.5 * np.cos(X) ** 2 - 0.5,
    "asleg:2_1": -3 * X * np.sqrt(1 - X**2),
    "aslegth:3_2": 15 * np.cos(X) * np.sin(X) ** 2,
    "cos1[2,0.3]^2": (np.cos(2 * X) - np.cos(0.6)) ** 2,
    "expcos[2,0.3]": np.exp(np.cos(X)) ** 2 - np.exp(np.cos(0.3)) ** 2,
    "expcos1[2,0.3]": np.exp(2 * np.cos(X) - 0.6),
    "qtanh[0.3,2,3]^2": np.tanh(2 * (ANGLE - 0.3) ** 3) ** 2,
    "motanh[2,0.3,4,3]": np.tanh(4 * (1 - np.exp(0.6 - 2 * X)) ** 3),
    "coschirp[5,2,0.5]": np.cos(2 * X + 3 * X * np.exp(-4 * X**2)),
    "morse[2,3,0.5,0.2,4]": 2 * (np.exp(1.5 - 3 * X) - 1) ** 2 - 2 * (np.exp(0.9) - 1) ** 2,
    "switch1[2,0.3]": 1 / (1 + np.exp(4 * (X - 0.3))),
    "switch2[2,0.3]": 1 / (1 + np.exp(-4 * (X - 0.3))),
    "charfun[0.3,0.7]": [0, 1, 1, 1, 1, 1, 0],
    "cspot[3,1,10,2]": [10, 10, 10, 10, *(2.5 / X[4:] ** 2)],
}


@pytest.mark.parametrize("label", FUNCTIONS)
def test_functions(label, tmp_path):
    assert_allclose(matrix_of(label, GRID, tmp_path), np.diag(FUNCTIONS[label]), atol=1e-13)


def test_a_switch_may_act_in_time(tmp_path):
    path = tmp_path / "ramp.op"
    path.write_text(
        "labels-section\non = switch2[0.05,20]\nend-labels-section\n"
        "hamiltonian-section\nmodes | el | Time\n0.02 | S1&2 | on\nend-hamiltonian-section"
    )
    job = tn.read_mctdh(path, bases={"el": 2})
    start = tn.TreeState.product(job.hamiltonian.graph, {"el": [1, 0]})
    t = 41.34137333656
    angle = 0.01 * (t + 20 * np.log(np.cosh(0.05 * t - 1) / np.cosh(1)))
    state = tn.evolve(job.equation, start, [0, 1], dt=0.05, method=tn.Splitting()).state
    assert_allclose(state.to_dense(), [np.cos(angle), -1j * np.sin(angle)], atol=1e-6)


WEIGHTS = {
    "qdq": X,
    "sdq": np.sin(X),
    "sdq2": (1 - np.cos(2 * X)) / 2,
    "cdq": np.cos(X),
    "cdq2": (1 + np.cos(2 * X)) / 2,
    "csdq": np.sin(2 * X) / 2,
    "udq": np.sin(ANGLE),
    "uqdq": np.sin(2 * ANGLE) / 2,
    "udq2": np.sin(ANGLE) ** 2,
}


@pytest.mark.parametrize("name", WEIGHTS)
def test_symmetrised_derivatives(name, tmp_path):
    expected = np.add.outer(WEIGHTS[name], WEIGHTS[name]) / 2 * 1j * GRID.momentum()
    assert_allclose(matrix_of(name, GRID, tmp_path), expected, atol=1e-12)
    assert_allclose(matrix_of(f"q*{name}^2", GRID, tmp_path), X[:, None] * (expected @ expected))


def test_operators_that_move_between_points(tmp_path):
    a = np.array([[0, 1, 0], [0, 0, 2**0.5], [0, 0, 0]])
    for label, expected in {
        "AA": a,
        "AD": a.T,
        "AP": a + a.T,
        "AM": a - a.T,
        "NN^2": np.diag([0, 1, 4]),
        "AA*AD*q": np.diag([0, 2, 0]),
        "shift[1]": [[0, 0, 0], [1, 0, 0], [0, 1, 0]],
        "shift[-2]": [[0, 0, 1], [0, 0, 0], [0, 0, 0]],
    }.items():
        assert_allclose(matrix_of(label, SineBasis(3, (-1, 3)), tmp_path), expected, atol=1e-14)


def test_the_ladder_of_a_displaced_oscillator(tmp_path):
    basis = HermiteBasis(6, centre=0.7, frequency=4, mass=2)
    low, rai, num = (matrix_of(f"{n}[2,4,-1.4]", basis, tmp_path) for n in ("low", "rai", "num"))
    y = np.sqrt(8) * (basis.grid - 0.7)
    ground = np.sqrt(basis.weights) * np.exp(-(y**2) / 2)
    assert_allclose(low @ ground, 0, atol=1e-13)
    assert_allclose(rai @ ground, np.sqrt(2) * y * ground, atol=1e-13)
    assert_allclose(np.linalg.eigvalsh(num), range(6), atol=1e-12)


def test_the_ladder_of_a_morse_oscillator(tmp_path):
    basis = FourierBasis(120, (-3, 9))
    low, rai = (matrix_of(f"{n}morse[2,4,12,0.6,0.3]", basis, tmp_path) for n in ("lw", "ra"))
    z = 24 * np.exp(-0.6 * (basis.grid - 0.3))
    ground = (z / 23) ** 11.5 * np.exp((23 - z) / 2)
    assert_allclose(low @ ground, 0, atol=1e-9)
    assert_allclose(rai @ ground, 0.6 * (23 - z) / 4 * ground, atol=1e-9)


@pytest.mark.parametrize("basis", [SineBasis(60, (-6, 6)), HermiteBasis(50)], ids=repr)
def test_the_projector_on_a_gaussian(basis, tmp_path):
    projector = matrix_of("pgauss[0.6,0.4]", basis, tmp_path)
    assert_allclose(projector @ projector, projector, atol=1e-13)
    assert_allclose([np.diag(projector) @ basis.grid**n for n in range(3)], [1, 0.4, 0.52])


@pytest.mark.parametrize(
    ("label", "word"),
    [
        ("ngauss^2", "ngauss^2"),
        ("morse[1,2,3,4]", "morse"),
        ("morse[0,1,0,0,1]", "f"),
        ("acos[2,0,0]", "f"),
        ("asleg:1_2", "asleg:1_2"),
        ("asleg:[2,1]", "asleg:"),
        ("shift[0.5]", "f"),
        ("pgauss[1,0]", "f"),
        ("low[-1,1,0]", "f"),
        ("qdq^0.5", "qdq^0.5"),
        ("nn", "nn"),
        ("ACAP[1,1,2,1]", "ACAP"),
        ("p%2", "p%2"),
    ],
)
def test_what_has_no_sure_matrix_is_refused(label, word, tmp_path):
    with pytest.raises(ValueError, match=r"model\.op, line \d+: ") as refusal:
        matrix_of(label, GRID, tmp_path)
    assert f": {word!r} " in str(refusal.value)


def test_a_parameter_may_have_the_name_of_an_operator_with_arguments(tmp_path):
    assert_allclose(matrix_of("shift*q", GRID, tmp_path, "shift = 3"), np.diag(3 * X), atol=1e-14)
