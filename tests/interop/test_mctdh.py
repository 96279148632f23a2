"""What the reader of MCTDH files makes of sound files, against dense matrices built here."""

import functools
import math
import pickle

import networkx as nx
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from mctdh_files import EV, FS, NAMES, SAMPLES, read_edited, read_operator, write_sample
from numpy.testing import assert_allclose, assert_array_equal

import tnflow as tn
from tnflow.models import FourierBasis, HermiteBasis, OscillatorBasis, SineBasis

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GRID = SineBasis(7, (0.1, 0.9))
X = GRID.grid


def kron(*factors):
    return functools.reduce(np.kron, factors)


def on(sizes, **factors):
    return kron(*(factors.get(mode, np.eye(size)) for mode, size in sizes.items()))


def ket_bra(i, j, size):
    return np.outer(np.eye(size)[i - 1], np.eye(size)[j - 1])


def unit(vector):
    return vector / np.linalg.norm(vector)


def hermite_grid(size):
    """The points, MCTDH's d^2/dq^2, d/dq and the ground state, in closed forms."""
    x, weights = np.polynomial.hermite.hermgauss(size)
    signs = (-1.0) ** np.add.outer(range(size), range(size))
    apart = np.subtract.outer(x, x) + np.diag([np.inf] * size)
    second = -signs * 2 / apart**2
    np.fill_diagonal(second, (x**2 - 1 - 2 * size) / 3)
    return x, second, signs / apart, unit(np.sqrt(weights))


@pytest.mark.parametrize("size", [1, 2, 9, 60])
def test_the_hermite_grid_has_its_closed_forms(size):
    x, second, first, ground = hermite_grid(size)
    basis = HermiteBasis(size, centre=0.7, frequency=0.5, mass=8)
    assert_allclose(basis.grid, 0.7 + x / 2, atol=1e-13)
    signs = (-1.0) ** np.arange(size)
    assert_allclose(basis.momentum(2), -4 * second - 2 * np.outer(signs, signs), atol=1e-10)
    assert_allclose(basis.momentum(), -2j * first, atol=1e-11)
    assert_allclose(np.sqrt(basis.weights) * np.exp(-(x**2) / 2), ground * (np.pi / 4) ** 0.25)
    assert_array_equal(basis.potential(np.cos), np.diag(np.cos(basis.grid)))
    assert_array_equal(basis.kinetic(), basis.kinetic().T)
    assert basis.kinetic().dtype == float


def test_a_hermite_grid_may_reach_beyond_the_range_of_the_gaussian():
    basis = HermiteBasis(900)
    far = np.sqrt(basis.weights) * np.exp(-((basis.grid - 37) ** 2) / 2) / np.pi**0.25
    assert_allclose([far @ far, far @ basis.kinetic() @ far], [1, 0.25], atol=1e-7)


@pytest.mark.parametrize(
    ("options", "error"),
    [({"mass": 0}, ValueError), ({"frequency": -1}, ValueError), ({"centre": 1j}, TypeError)],
)
def test_a_hermite_grid_names_a_bad_argument(options, error):
    with pytest.raises(error, match=next(iter(options))):
        HermiteBasis(4, **options)


def test_the_vibronic_sample_gives_the_dense_autocorrelation():
    sizes = {"stretch": 6, "bend": 5, "twist": 4, "el": 3}
    frequencies = {"stretch": 1450 / 219474.63137, "bend": 0.095 * EV, "twist": 0.06 * EV}
    h, q, grounds = 0, {}, []
    for mode, w in frequencies.items():
        x, second, _, ground = hermite_grid(sizes[mode])
        h = h + w / 2 * on(sizes, **{mode: np.diag(x**2) - second})
        q[mode] = on(sizes, **{mode: np.diag(x)})
        grounds.append(ground)
    z = {(i, j): on(sizes, el=ket_bra(i, j, 3)) for i in (1, 2, 3) for j in (1, 2, 3)}
    h = h + EV * (3.1 * z[2, 2] + 3.35 * z[3, 3] + 0.055 * (z[2, 3] + z[3, 2]) @ q["twist"])
    h += 0.11 * EV * z[2, 2] @ (q["stretch"] + 0.1 * q["stretch"] @ q["bend"])
    h += 0.11 * EV * z[3, 3] @ (0.3 * q["bend"] - 0.6 * q["stretch"])
    dipole = 0.8 * z[2, 1] + 0.4 * z[3, 1] @ q["twist"]
    start = unit(dipole @ kron(*grounds, [1, 0, 0]))

    job = tn.read_mctdh(str(SAMPLES / "vibronic.inp"))
    assert list(job.hamiltonian.dims.items()) == list(sizes.items())
    assert job.hamiltonian.dtype == job.start.dtype == float
    assert_allclose(job.hamiltonian.to_dense(), h, atol=1e-15)
    assert list(job.operators) == ["dipole"]
    assert_allclose(job.operators["dipole"].to_dense(), dipole, atol=1e-14)
    assert_allclose(job.start.to_dense().ravel(), start, atol=1e-14)
    assert_allclose(job.times, np.linspace(0, 10, 21))
    observe = {"a": lambda t, psi: job.start.inner(psi)}
    run = tn.evolve(
        job.equation, job.start, job.times, method=tn.Splitting(rank=30), observe=observe, dt=0.5
    )
    energies, states = np.linalg.eigh(h)
    exact = np.exp(-1j * FS * np.outer(job.times, energies)) @ (start @ states) ** 2
    assert_allclose(run.observed["a"], exact, atol=1e-7)


@pytest.mark.slow
def test_the_pulse_sample_follows_the_dense_equation_also_after_pickling():
    sizes, r = {"el": 2, "r": 12, "angle": 4, "bath": 3}, np.linspace(1.4, 4, 12)
    angle, walls = np.pi / 2 * np.arange(4), (1.4 - 2.6 / 11, 4 + 2.6 / 11)
    x, second, _, ground = hermite_grid(3)
    bath, cos = np.diag(x) / np.sqrt(2), np.diag(np.cos(angle))
    lower, upper = np.diag([1, 0]), np.diag([0, 1])
    h = (
        on(sizes, r=SineBasis(12, walls).kinetic(mass=1822.88848325 / 2))
        + on(sizes, angle=FourierBasis(4, (0, 2 * np.pi)).kinetic(mass=900))
        + on(sizes, bath=-second / 200 + 0.01 * bath**2)
        + on(sizes, el=lower, r=np.diag(4 * EV * (1 - np.exp(-1.1 * (r - 2))) ** 2))
        + on(sizes, el=upper, r=np.diag(0.18 * np.exp(-1.5 * (r - 2))))
        - 0.004 * on(sizes, el=upper, angle=cos)
        + 0.002 * on(sizes, r=np.diag(r - 2), bath=bath)
        - 0.01j * on(sizes, r=np.diag(np.maximum(r - 3.2, 0) ** 2))
    )
    coupling = -0.02 * on(sizes, el=1 - np.eye(2), angle=cos)
    packet = np.exp(-(((r - 2.1) / 0.25) ** 2) / 4 + 1.5j * (r - 2.1))
    turn = np.exp(-((np.minimum(angle, 2 * np.pi - angle) / 0.9) ** 2) / 4)
    start = unit(kron([1, 0], packet, turn, ground))

    def slope(t, y):
        field = 2 ** (-4 * ((t - 2) / 0.8) ** 2) * np.cos(5 * EV * FS * (t - 2))
        return -1j * FS * (h @ y + field * (coupling @ y))

    job = pickle.loads(pickle.dumps(tn.read_mctdh(SAMPLES / "pulse.inp")))
    assert_allclose(job.hamiltonian.to_dense(), h, atol=1e-14)
    assert_allclose(job.start.to_dense().ravel(), start, atol=1e-14)
    assert_allclose(job.times, [1, 1.5, 2, 2.5, 3])
    exact = scipy.integrate.solve_ivp(slope, (1, 3), start, "DOP853", rtol=1e-7, atol=1e-9).y[:, -1]
    run = tn.evolve(job.equation, job.start, job.times, dt=0.02, method=tn.Splitting(rank=12))
    assert np.linalg.norm(exact[144:]) > 0.1
    assert np.linalg.norm(run.state.to_dense().ravel() - exact) < 2e-3


def test_the_sample_in_atomic_units_starts_from_excited_functions():
    x, second, first, _ = hermite_grid(14)
    scale, box = 3.25 / x[-1], SineBasis(10, (-4, 4))
    q, dq, y = np.diag(0.25 + scale * x), first / scale, box.grid
    quartic = -second / scale**2 / 4 + q**4 / 4
    h = (
        kron(quartic, np.eye(10))
        + kron(np.eye(14), box.kinetic() + np.diag(y**2) / 2)
        + 0.1 * kron(-1j * dq, box.momentum())
        + 0.05j * kron(q @ dq + dq @ q, np.diag(y))
    )
    excited = (y - 0.5) * np.exp(-0.6 * (y - 0.5) ** 2 - 1j * (y - 0.5))
    start = unit(kron(np.linalg.eigh(quartic)[1][:, 1], excited))
    job = tn.read_mctdh(SAMPLES / "wells.inp")
    assert_allclose(job.hamiltonian.to_dense(), h, atol=1e-11)
    overlap = np.vdot(start, job.start.to_dense())
    assert_allclose(abs(overlap), 1)
    assert_allclose(job.times, [0, 0.3, 0.6, 0.9, 1])
    run = tn.evolve(job.equation, job.start, job.times, method=tn.Splitting(rank=10), dt=0.3)
    exact = overlap * scipy.linalg.expm(-1j * h) @ start
    assert_allclose(run.state.to_dense().ravel(), exact, atol=1e-8)


def numbers_of(job):
    return np.concatenate([job.hamiltonian.to_dense(), job.start.to_dense(), job.times], axis=None)


def recased(text, change):
    """Change the case of all but the names that the user chose."""
    for keyword in (
        *("-section", "-SECTION", "end-", "END-", "build", "tfinal", "tout", "opname", "operate"),
        *("modes", "alter-", "KE", "HO", "FFT", "init_state", "Time", "mass_", ", ev", "gauss"),
        *("eigenf", "pop", "time-not-fs", "xi-xf", "long", "dq", "S2&2", "LOG", "cos", "CAP"),
    ):
        text = text.replace(keyword, change(keyword))
    return text


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (lambda text: text.replace("\n", "\r\n"), "utf-8-sig"),
        (lambda text: text.replace("\n", "\r"), "utf-8"),
        (lambda text: text.replace("\n", "\r\n"), "utf-16"),
        (lambda text: "\ufeff" + text, "utf-16-be"),
        (lambda text: text, "utf-16-le"),
        (lambda text: text.replace("\n", " # Schr\xf6dinger\x85 1 | q\x0c 2 | q\n"), "latin-1"),
        (lambda text: "\xef\xbb\xbf" + text + "# \xc5\n", "latin-1"),
        (lambda text: "# 日本語の表 " + "─" * 60 + "\n" + text, "shift-jis"),
        (lambda text: text, "utf-32"),
        (lambda text: text.replace(" ", "\t").rstrip(), "ascii"),
        (lambda text: text.replace(" ", "\xa0") + "\x1a", "utf-8"),
        (lambda text: recased(text, str.upper), "ascii"),
        (lambda text: recased(text, str.lower), "ascii"),
    ],
)
def test_files_as_people_save_them_give_the_same_job(change, encoding, tmp_path):
    for name in NAMES:
        job = tn.read_mctdh(write_sample(tmp_path, name, change, encoding))
        assert_array_equal(numbers_of(job), numbers_of(tn.read_mctdh(SAMPLES / f"{name}.inp")))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2*3^2 - 8/4/2", 18),
        ("-two^2 + 2^-1*-3", -5.5),
        ("two^3^2", 64),
        ("-two^-1^2", -0.25),
        ("two^(3^2)", 512),
        ("2" + "^1" * 2000, 2),
        ("2.d-1 + .5E+1 - 1D0", 4.2),
        ("EXP[ -LOG[two] ]*(1 + cos(PI/3))", 0.75),
        ("1st*lambda + I*I + 2*I", 11 + 2j),
        ("MAX[two, 5 - two], eV", 3 * EV),
        ("MIN[ 1st -two ] + MAX[two - 1st  -3]", -3),
        ("ATAN2[two,-two]", 0.75 * math.pi),
        ("two + 1, eV", 3 * EV),
        ("500, nmwl", 20000 / 219474.63137),
        ("90, deg", math.pi / 2),
        ("2, Angst-1", 2 * 0.52917720859),
        ("2 , kcal/mol", 2 / 627.503),
        ("(" * 100 + "7" + ")" * 100, 7),
        ("+".join(["1"] * 5000), 5000),
    ],
    ids=lambda item: str(item)[:20],
)
def test_expressions(text, value, tmp_path):
    parameters = f"c = {text}\ntwo = 2; 1st = 3  lambda = two*two\ntwo = 5"
    job = read_operator(tmp_path, "c | 1", {"el": 1}, parameters)
    assert_allclose(job.hamiltonian.to_dense(), [[value]])


def test_a_long_chain_of_parameters_needs_no_recursion(tmp_path):
    parameters = "\n".join(f"a{k} = a{k + 1} + 1" for k in range(3000)) + "\na3000 = 0"
    assert read_operator(tmp_path, "a0 | 1", {"el": 1}, parameters).hamiltonian[0, 0] == 3000


@pytest.mark.parametrize(
    ("label", "values"),
    [
        ("q^-2", X**-2),
        ("q[a]^3*q^0.5", (X - 2) ** 3 * np.sqrt(X)),
        ("qs[1.0]^-1", 1 / np.sqrt(1 - X**2)),
        ("sin[a, 0.3]^2", np.sin(2 * (X - 0.3)) ** 2),
        ("-cos*tanh[a -1]", -np.cos(X) * np.tanh(2 * (X + 1))),
        ("EXP[ -a / 4 , a - 1 ]", np.exp(-0.5 * (X - 1))),
        ("Exp[a,0]", np.exp(2j * X)),
        ("exp1[-a,0.5]^2", (1 - np.exp(1 - 2 * X)) ** 2),
        ("gauss[LOG[ a ], 0.2,Angst]", 2 ** -((X - 0.2 / 0.52917720859) ** 2)),
        ("regcoul[0.5,a]", ((X - 0.5) ** 2 + 2) ** -0.5),
        ("step[0.25]*rstep[0.65]", [0, 1, 1, 1, 1, 0, 0]),
        ("CAP[0.45 a 3 -1]", -2j * np.maximum(0.45 - X, 0) ** 3),
        ("a*I*1other^2", 2j * (X * np.sin(X)) ** 2),
    ],
)
def test_labels_name_functions_of_a_coordinate(label, values, tmp_path):
    labels = f"f = {label}\n1other = q*sin\nunused = natpot{{somewhere}}"
    job = read_operator(tmp_path, "1 | f", {"x": GRID}, "a = 2", labels)
    assert_allclose(job.hamiltonian.to_dense(), np.diag(values), atol=1e-15)


@pytest.mark.parametrize("basis", [GRID, FourierBasis(6, (0, 1)), OscillatorBasis(5)], ids=repr)
def test_a_power_of_a_derivative_is_exact_and_a_product_keeps_its_order(basis, tmp_path):
    q, p = basis.position(), basis.momentum()
    for text, expected in {
        "KE": basis.kinetic(mass=3),
        "p^2": basis.momentum(2),
        "dq*dq": -p @ p,
        "q^2*dq*q": 1j * basis.position(2) @ p @ q,
        "q*q": basis.position(2),
    }.items():
        job = read_operator(tmp_path, f"1 |1 {text}", {"x": basis}, "mass_x = 3")
        assert_allclose(job.hamiltonian.to_dense(), expected, atol=1e-11)


@given(st.integers(0, 2**32), st.sampled_from([2, 12]))
def test_random_tables_in_both_forms_on_random_trees(tmp_path_factory, seed, states):
    rng = np.random.default_rng(seed)
    sizes = {"el": states, "a": 2, "b": 3, "c": 2}
    choices = {"el": {"1": np.eye(states)}}
    for i, j in np.ndindex(states, states):
        choices["el"][f"Z{i + 1}&{j + 1}"] = z = ket_bra(i + 1, j + 1, states)
        choices["el"][f"S{i + 1}&{j + 1}"] = np.maximum(z, z.T)
    for mode in "abc":
        x, second, first, _ = hermite_grid(sizes[mode])
        choices[mode] = {"1": np.eye(len(x)), "q": np.diag(x), "KE": -second / 2, "dq": first}
    names = {mode: list(entries) for mode, entries in choices.items()}
    columns, rows, expected = rng.permutation(list(sizes)).tolist(), [], 0
    for value in rng.standard_normal(rng.integers(1, 10 * states)):
        cells = {mode: names[mode][rng.integers(len(names[mode]))] for mode in columns}
        phase, factor = [("", 1), ("*I", 1j)][rng.integers(2)]
        expected = expected + value * factor * on(
            sizes, **{m: choices[m][c] for m, c in cells.items()}
        )
        numbered = [f"{k} {cell}" for k, cell in enumerate(cells.values(), 1)]
        written = cells.values() if rng.integers(2) else rng.permutation(numbered)
        rows.append(f"{value}{phase} |" + " |".join(written))
    trees = [
        "0> 2 2 2 2\n1> [{}]\n1> [{}] 1> [{}]\n1> [{}]",
        "0> 2 2\n1> [{} {} {}]\n1> 1\n2> [{}]",
    ]
    tree = trees[rng.integers(2)].format(*rng.permutation(columns))
    sections = {
        "pbasis": f"el el {states}\na HO 2 0 1 1\nb HO 3 0 1 1\nc HO 2 0 1 1",
        "hamiltonian": "\n".join(["modes | " + " | ".join(columns), *rows]),
    } | ({"mlbasis": tree} if rng.integers(2) else {})
    path = tmp_path_factory.mktemp("table") / "random.inp"
    path.write_text("".join(f"{k}-section\n{v}\nend-{k}-section\n" for k, v in sections.items()))
    h = tn.read_mctdh(path).hamiltonian
    assert_allclose(h.to_dense(), expected, atol=1e-12)
    assert max(degree for _, degree in h.graph.degree) <= 3


def test_without_a_tree_in_the_file_coupled_modes_become_neighbours(tmp_path):
    bases = {"a": 4, "b": SineBasis(300, (-9, 9)), "c": 4, "d": 4}
    rows = [f"1 |{k} KE\n0.5 |{k} q^2" for k in range(1, 5)]
    rows += ["0.1 |1 q |4 q", "0.1 |4 q |2 q", "0.1 |2 q |3 q"]
    graph = read_operator(tmp_path, "\n".join(rows), bases).hamiltonian.graph
    assert nx.shortest_path(graph, "a", "c") == ["a", "d", "b", "c"]


def test_every_bond_of_the_files_tree_is_kept(tmp_path):
    tree = "0> 2 2\n1> 2 2 2 2\n2> [a]\n2> [b c]\n2> [d]\n2> [e]\n1> 2 2\n2> [f]\n2> [g h i]"
    bases = "\n".join(f"{mode} HO 2 0 1 1" for mode in "ahbgcfdie")
    path = tmp_path / "tree.inp"
    path.write_text(
        f"ML-basis-section\n{tree}\nend-mlbasis-section\npbasis-section\n{bases}\n"
        "end-pbasis-section\nhamiltonian-section\nmodes | a\n1 | q\nend-hamiltonian-section"
    )
    graph, sides = tn.read_mctdh(path).hamiltonian.graph, set()
    for edge in graph.edges:
        for side in nx.connected_components(nx.restricted_view(graph, [], [edge])):
            sides.add("".join(sorted(node for node in side if isinstance(node, str))))
    assert sides >= {"a", "bc", "d", "e", "f", "ghi", "abcde", "fghi"}


@pytest.mark.parametrize(
    ("line", "grid"),
    [
        ("FFT 4 1.0 4.0", [1, 2, 3, 4]),
        ("fft 4 1.0 5.0 periodic", [1, 2, 3, 4]),
        ("exp 3 0 3 s-periodic", [0.5, 1.5, 2.5]),
        ("FFT 4 s-2pi", np.pi / 4 * np.array([1, 3, 5, 7])),
        ("exp 3 S-2Pi/2", np.pi / 6 * np.array([1, 3, 5])),
        ("exp 3 2pi/3", 2 * np.pi / 9 * np.arange(3)),
        ("FFT 3 0 , deg 90,deg", [0, np.pi / 4, np.pi / 2]),
    ],
)
def test_periodic_grids(line, grid, tmp_path):
    job = read_edited(tmp_path, "pulse", "FFT  4   2pi", line)
    assert isinstance(job.bases["angle"], FourierBasis)
    assert_allclose(job.bases["angle"].grid, grid)


def test_bases_replaces_a_size_or_a_basis_of_an_input_file():
    job = tn.read_mctdh(SAMPLES / "wells.inp", bases={"x": 20, "y": OscillatorBasis(30)})
    assert_allclose(job.bases["x"].grid[[0, -1]], [-3, 3.5])
    assert job.start.dims == {"x": 20, "y": 30}
    y = job.bases["y"]
    measured = [job.start.expect({"y": m}) for m in (y.position(), y.momentum(), y.position(2))]
    assert_allclose(measured, [0.5, -1, 0.25 + 1.5 / 1.2])


def test_an_operator_file_alone_has_no_start():
    whole = tn.read_mctdh(SAMPLES / "vibronic.inp")
    sizes = {"stretch": 6, "bend": 5, "twist": HermiteBasis(4), "el": np.int64(3)}
    job = tn.read_mctdh(SAMPLES / "vibronic.op", bases=sizes)
    assert (job.start, job.times, job.bases["el"]) == (None, None, 3)
    assert_array_equal(job.hamiltonian.to_dense(), whole.hamiltonian.to_dense())
    start = tn.TreeState.random(job.hamiltonian.graph, job.hamiltonian.dims, rank=30, seed=0)
    exact = scipy.linalg.expm(-1j * FS * job.hamiltonian.to_dense()) @ start.to_dense().ravel()
    assert_allclose(
        tn.evolve(job.equation, start, [0, 1], dt=1, method=tn.Splitting())
        .state.to_dense()
        .ravel(),
        exact,
        atol=1e-8,
    )


def test_operators_are_applied_in_their_order_and_may_keep_the_norm(tmp_path):
    second = "HAMILTONIAN-SECTION_up\nmodes | el\n3 | S1&2*Z2&2*Z2&2\nEND-HAMILTONIAN-SECTION"
    job = read_edited(
        tmp_path,
        "vibronic",
        "dipole\nEND-INIT_WF-SECTION",
        f"dipole, up operate_no-norm\nEND-INIT_WF-SECTION\n{second}",
    )
    assert_allclose([job.start.norm(), job.start.expect({"el": np.diag([1, 0, 0])})], [2.4, 1])


def test_an_absorber_in_a_term_is_not_added_again(tmp_path):
    job = read_edited(tmp_path, "pulse", "0.18 ", "1.0 | 1 | CAP_r\n0.18 ")
    assert_allclose(numbers_of(job), numbers_of(tn.read_mctdh(SAMPLES / "pulse.inp")), atol=1e-15)


def test_a_hamiltonian_may_consist_of_driven_terms_alone(tmp_path):
    path = tmp_path / "rabi.op"
    path.write_text(
        "hamiltonian-section\nmodes | Time | el\n1e-3 | q | S1&2\nend-hamiltonian-section"
    )
    job = tn.read_mctdh(path, bases={"el": 2})
    start = tn.TreeState.product(job.hamiltonian.graph, {"el": [1, 0]})
    angle = 1e-3 * FS**2 / 2
    state = tn.evolve(job.equation, start, [0, 1], dt=0.25, method=tn.Splitting()).state
    assert_allclose(state.to_dense(), [np.cos(angle), -1j * np.sin(angle)], atol=1e-9)
    assert job.hamiltonian.norm() == 0


@pytest.mark.slow
def test_forty_thousand_terms_of_a_model_with_many_states(tmp_path):
    rng, states, modes = np.random.default_rng(0), 64, 20
    couplings = np.triu(rng.standard_normal((modes, states, states)))
    rows = [
        f"{couplings[k, i, j]} |1 S{i + 1}&{j + 1} |{k + 2} q" for k, i, j in np.argwhere(couplings)
    ]
    bases = {"el": states} | {f"v{k}": HermiteBasis(4) for k in range(modes)}
    h = read_operator(tmp_path, "\n".join(rows), bases).hamiltonian
    assert len(rows) > 40_000
    for i, j in np.sort(rng.integers(states, size=(20, 2))):
        points = rng.integers(4, size=modes)
        expected = couplings[:, i, j] @ bases["v0"].grid[points]
        assert_allclose(h[(j, *points), (i, *points)], expected, atol=1e-12)


@pytest.mark.parametrize("label", ["2*CAP[3.2, 0.005, 2]", "edge\nedge = CAP[3.2, 0.01, 2]"])
def test_an_absorber_is_added_by_its_name_however_it_is_defined(label, tmp_path):
    job = read_edited(tmp_path, "pulse", "CAP [ 3.2  0.01  2 ]", label)
    assert_allclose(numbers_of(job), numbers_of(tn.read_mctdh(SAMPLES / "pulse.inp")), atol=1e-15)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gauss  2.1  1.5", "gauss  4.2  1.5", "'r' has a start that does not fit"),
        ("1.5  0.25", "1.5  0.03", "'r' has a start that does not fit"),
        ("bath   HO     0.0", "bath   HO     3.0", "'bath' has a start that does not fit"),
        ("2.1  1.5", "2.1  15.0", "'r' has a start with momenta above 13.3"),
        ("field = 0.02", "Field = 0.02", "'Field' has no effect.* is field meant"),
        ("mass_r ", "mass_R ", "'mass_R' has no effect.* is mass_r meant"),
        ("3   0.0  0.01  200.0", "3   0.0  2.0", "takes 1 and not mass_bath"),
        ("  carrier  =", "CAP_R = CAP[3, 1, 2]\ncarrier =", "'CAP_R' absorbs nothing"),
    ],
)
def test_a_likely_slip_gets_a_warning(old, new, message, tmp_path):
    with pytest.warns(UserWarning, match=rf"pulse\.\w+, line \d+: .*{message}"):
        read_edited(tmp_path, "pulse", old, new)


@pytest.mark.parametrize(("arguments", "rate"), [("0.1,pm", 0.1 / 52.917720859), ("a,pm", 0.5)])
def test_a_parameter_with_the_name_of_a_unit(arguments, rate, tmp_path):
    basis = tn.models.SineBasis(5, (0, 1))
    with pytest.warns(UserWarning, match="'pm' is both a unit and a parameter"):
        job = read_operator(tmp_path, f"1 | exp[{arguments}]", {"x": basis}, "a = 0.5\npm = 0")
    assert_allclose(job.hamiltonian.to_dense(), np.diag(np.exp(rate * basis.grid)))


def test_a_list_may_end_on_a_line_of_its_own_but_hides_no_keyword(tmp_path):
    job = read_edited(tmp_path, "pulse", "  propagate", "expect = a,\nb\npropagate")
    assert len(job.times) == 5
    with pytest.raises(ValueError, match="'continuation' is not supported"):
        read_edited(tmp_path, "pulse", "  propagate", "expect = a,\ncontinuation")


def test_a_path_from_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    path = write_sample(tmp_path, "pulse", lambda text: text)
    assert_array_equal(numbers_of(tn.read_mctdh("~/pulse.inp")), numbers_of(tn.read_mctdh(path)))
