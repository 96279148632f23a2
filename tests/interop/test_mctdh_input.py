"""How the sections of an MCTDH input file shape the problem, against closed forms."""

import numpy as np
import pytest
from mctdh_files import FS
from numpy.testing import assert_allclose

import tnflow as tn

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

OSCILLATOR = "modes | x\n1 | KE\n0.5 | q^2"
LINE = {"pbasis": "x sin 5 -2 2", "hamiltonian": "modes | x\n1 | q"}
PAIR = {
    "pbasis": "x HO 8 0 1 1\ny HO 8 0 1 1",
    "hamiltonian": "modes | x | y\n1 | KE\n0.5 | q^2\n1 |2 KE\n0.5 |2 q^2\n0.4 | q^2 | q^2",
    "init_wf": "build\nx HO 0 0 1\ny HO 0 0 1\nend-build",
}


def as_text(sections):
    """Write sections; the key ``hamiltonian_name`` is a named operator."""
    text = ""
    for key, lines in sections.items():
        kind, mark, name = (key, "", "") if key == "init_wf" else key.partition("_")
        text += f"{kind}-section{mark}{name}\n{lines}\nend-{kind}-section\n"
    return text


@pytest.fixture
def read(tmp_path):
    def read(**sections):
        (tmp_path / "job.inp").write_text(as_text(sections))
        return tn.read_mctdh(tmp_path / "job.inp")

    return read


def levels(job):
    return np.linalg.eigvalsh(job.hamiltonian.to_dense())


@pytest.mark.parametrize("size", [1, 4, 11])
@pytest.mark.parametrize("kinetic", ["1 | KE", "-0.5/mass_x | dq^2", "0.5/mass_x | p^2"])
def test_an_oscillator_has_all_its_levels_on_its_own_grid(kinetic, size, read):
    job = read(
        pbasis=f"x HO {size} 0.3 0.2 7",
        parameter="mass_x = 7",
        labels="y = q[0.3]",
        hamiltonian=f"modes | x\n{kinetic}\n0.14 | y^2",
    )
    assert_allclose(levels(job), 0.2 * (np.arange(size) + 0.5))


def test_so_has_one_on_a_grid_that_is_given_by_its_ends(read):
    end = np.sqrt(1.5 + np.sqrt(1.5)) / 2
    job = read(pbasis=f"x HO 4 xi-xf {-end} {end}", hamiltonian="modes | x\n1 | KE\n8 | q^2")
    assert_allclose(levels(job), [2, 6, 10, 14])


@pytest.mark.parametrize("level", range(6))
def test_an_eigenfunction_start_counts_the_levels_of_the_oscillator(level, read):
    job = read(
        pbasis="x HO 6 0 1 1",
        hamiltonian=OSCILLATOR,
        hamiltonian_h=OSCILLATOR,
        init_wf=f"build\nx eigenf h pop={level + 1}\nend-build",
    )
    x, weights = np.polynomial.hermite.hermgauss(6)
    exact = np.sqrt(weights) * np.polynomial.Hermite.basis(level)(x)
    assert_allclose(abs(exact @ job.start.to_dense()), np.linalg.norm(exact))


@pytest.mark.parametrize(
    ("labels", "diagonal"),
    [
        ("wall_x = q[0.0]^4", [14, 0, 0, 2, 18]),
        ("cap1_x = CAP[1 3 2]\ncap2_x = CAP[-1 5 2 -1]", [-2 - 5j, -1, 0, 1, 2 - 3j]),
        ("my_wall_x = 2*f\nf = q^2\nidle = q", [6, 1, 0, 3, 10]),
    ],
)
def test_labels_with_the_name_of_a_mode_join_the_hamiltonian(labels, diagonal, read):
    job = read(**LINE, operator=f"alter-labels\n{labels}\nend-alter-labels")
    assert_allclose(job.hamiltonian.to_dense(), np.diag(diagonal), atol=1e-13)


def test_such_a_label_finds_any_mode_and_joins_no_other_operator(read):
    job = read(
        pbasis="r_1 sin 2 1 2\nel el 2",
        labels="v_r_1 = q^2\ngap_el = S2&2\nused_el = S1&1",
        hamiltonian="modes | el\n10 | used_el",
        hamiltonian_other="modes | r_1\n1 | q",
    )
    assert_allclose(job.hamiltonian.to_dense(), np.diag([11, 2, 14, 5]), atol=1e-13)
    assert_allclose(job.operators["other"].to_dense(), np.diag([1, 1, 2, 2]), atol=1e-13)


def test_a_label_that_fits_no_mode_or_two_is_pointed_out(read):
    with pytest.warns(UserWarning, match="'wall_X' has no effect"):
        read(**LINE, labels="wall_X = q^4")
    with pytest.raises(ValueError, match="'v_a_x' could act on a_x or on x"):
        read(**LINE | {"pbasis": "x sin 2 0 1\na_x sin 2 0 1"}, labels="v_a_x = q")


@pytest.mark.parametrize("build", ["x HO 0 0 1", "x HO 0 0 1\ny HO 0 0 1"])
def test_a_mode_without_functions_goes_with_its_terms(build, read):
    job = read(
        **PAIR | {"init_wf": f"build\n{build}\nend-build"},
        sbasis="x = 3",
        labels="wall_y = q^4",
        parameter="mass_y = 2",
        hamiltonian_mixed="modes | y | x\n1 | q | q\n3 | 1 | q^2",
        hamiltonian_gone="modes | y\n1 | q",
    )
    assert list(job.bases) == ["x"]
    assert_allclose(levels(job), np.arange(8) + 0.5)
    operators = [job.hamiltonian, job.operators["mixed"], job.operators["gone"]]
    assert_allclose([job.start.expect(operator) for operator in operators], [0.5, 1.5, 0])


def test_so_does_one_that_has_no_basis_either(read):
    with pytest.warns(UserWarning, match="'y' has no basis and no functions"):
        job = read(**PAIR | {"pbasis": "x HO 8 0 1 1"}, sbasis="x = 3")
    assert_allclose(job.start.expect(job.hamiltonian), 0.5)


def test_parameters_come_from_the_input_then_its_parameter_file_then_the_operator(read, tmp_path):
    operator = {
        "parameter": "a = 9  b = 9  c = 3\nc = c + 1\nd = a + 10*b + 100*c\nPI = 3",
        "labels": "f = q",
        "hamiltonian": "modes | x\nd*COS[PI] | f",
    }
    (tmp_path / "model.op").write_text(as_text(operator))
    (tmp_path / "sets").mkdir()
    (tmp_path / "sets" / "one.par").write_text("a = 8\nb = 2\nb = 7\nend-parameter-file\nnotes")
    job = read(
        pbasis="x sin 2 1 2",
        operator="opname = model  parfile = sets/one.par\nalter-parameter\na = 1\na = 6\n"
        "end-alter-parameter\nalter-label\nf = q^2\nend-alter-label",
    )
    assert_allclose(levels(job), [-1284, -321])


@pytest.mark.parametrize(("keyword", "unit"), [("", FS), ("time-not-fs", 1)])
def test_a_relaxation_runs_in_imaginary_time(keyword, unit, read):
    job = read(
        run=f"relaxation  tfinal = {2 / unit}  tout = {0.5 / unit}  {keyword}",
        pbasis="x HO 20 0 1 1",
        hamiltonian=OSCILLATOR,
        init_wf="build\nx HO 1 0 1\nend-build",
    )
    assert type(job.equation) is tn.Linear
    run = tn.evolve(
        job.equation,
        job.start,
        job.times,
        observe={"e": job.hamiltonian},
        normalize=True,
        dt=0.5,
        method=tn.Splitting(),
    )
    assert_allclose(run.observed["e"], 0.5 + np.exp(-np.arange(5)) / 2)


def test_keywords_of_output_and_hardware_change_nothing(read):
    run = "propagation all tfinal = 2 tout = all\nusempi, no-dsyev, dav = 5\nno-output"
    assert_allclose(read(**PAIR, run=run).times, [0, 2])


def test_a_comma_in_brackets_gives_a_time_no_unit(read):
    job = read(**PAIR, run="propagation tfinal = max[10, 20] tout = min[0.01, 1], ps")
    assert_allclose(job.times, [0, 10, 20])


def test_only_the_first_of_several_packets_is_built(read):
    build = "build\nx HO 0 0 1 pack = 1\nx HO 1 0 1 pack = 2\ny HO 0 0 1\nend-build"
    job = read(**PAIR | {"init_wf": build})
    assert_allclose(job.start.expect(job.hamiltonian), 1.1)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"run": "relaxation = 1 tfinal = 1"}, "'relaxation' .* improved relaxation"),
        ({"run": "relaxation"}, "'relaxation' needs a tfinal"),
        (
            {"run": "relaxation tfinal = 1", "hamiltonian": "modes | x | Time\n1 | q | q"},
            "'relaxation' needs a Hamiltonian without Time",
        ),
        ({"run": "usempi, continuation"}, "'continuation' is not supported"),
        ({"operator": "parfile = absent"}, "'absent' names the file"),
        ({"parameter": "a = MAX[1]"}, "'MAX' takes two arguments"),
        ({"parameter": "a = MIN[1 -2 -3]"}, "'MIN' takes two arguments"),
        ({"parameter": "a = MIN[I, 1]"}, "'MIN' has no real value"),
        ({"parameter": "a = " + "MAX[1," * 200 + "1" + "]" * 200}, "nested deeper"),
        ({"labels": "f_x = q\nf_x = q^2"}, "'f_x' was defined differently"),
        ({"labels": "f_x = natpot{fit}"}, "'natpot' takes a fitted"),
        ({"init_wf": "build\nx HO 0 1 0 pop=3\nend-build"}, "'pop' .* plane wave"),
    ],
)
def test_refusals(sections, message, read):
    with pytest.raises(ValueError, match=rf"job\.inp, line \d+: .*{message}"):
        read(**PAIR | sections)
