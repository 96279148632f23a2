"""What the reader of MCTDH files refuses or warns of, and how it bears damaged files."""

import os
import pathlib
import re
import subprocess
import sys
import warnings

import numpy as np
import pytest
from mctdh_files import SAMPLES, read_edited, read_mutants, read_operator

import tnflow as tn
from tnflow.interop.mctdh import selection, settings, start

# The sample, a piece of it, what replaces that, and the word that the error must name.
REFUSED = [
    ("vibronic", "!relaxation", "relaxation = 0", "relaxation"),
    ("vibronic", "!relaxation", "continuation", "continuation"),
    ("vibronic", "single   !relaxation", "single, relaxation", "relaxation"),
    ("vibronic", "tout = 0.5", "tpsi = 1, tout = 1e-9", "tout"),
    ("vibronic", "tout = 0.5", "tpsi = tout = 0.5", "tpsi"),
    ("vibronic", "tout = 0.5", "tout = 0.5 tfinal = 2", "tfinal"),
    ("vibronic", "tfinal = 10.0", "tfinal = -1", "tfinal"),
    ("vibronic", "opname = vibronic", "opname = absent", "absent"),
    ("vibronic", "opname = vibronic", "opname = vibronic v < 2.0", "v"),
    ("vibronic", "opname = vibronic", "opname = vibronic cutoff = 0.01,ev", "cutoff"),
    ("vibronic", "multi-set", "packets = 2", "packets"),
    ("vibronic", "= 1, 3, 3", "= id, 1", "id"),
    ("vibronic", "bend     HO  5  0.0  1.0  1.0", "bend Leg 5 0 all", "Leg"),
    ("vibronic", "bend     HO  5", "bend HO 50000", "50000"),
    ("vibronic", "el       el  3", "el el 0", "0"),
    ("vibronic", "\nINTEGRATOR-SECTION", "\nDISSIPATION-SECTION", "DISSIPATION-SECTION"),
    ("vibronic", "  VMF", '#include "bases.inc"', "#include"),
    ("vibronic", "operate = dipole", "file = earlier", "file"),
    ("vibronic", "operate = dipole", "A-coeff", "A-coeff"),
    ("vibronic", "operate = dipole", "operate = other", "other"),
    ("vibronic", "operate = dipole", "operate = dipole, dipole", "dipole"),
    ("vibronic", "init_state = 1", "init_state = 4", "init_state"),
    ("vibronic", "twist    HO  0.0  0.0  1.0", "twist HO 500 0 1", "HO"),
    ("vibronic", "twist    HO  0.0  0.0  1.0", "twist sphfbr 0 0", "sphfbr"),
    ("vibronic", "twist    HO  0.0  0.0  1.0", "Twist HO 0 0 1", "Twist"),
    ("vibronic", "95.0, meV", "95.0, furlong", "furlong"),
    ("vibronic", "kappa/2", "kapa/2", "kapa"),
    ("vibronic", "kappa/2", "kappa/0", "kappa/0"),
    ("vibronic", "kappa/2", "kappa 2", "2"),
    ("vibronic", "kappa/2", "lambda/2", "lambda"),
    ("vibronic", "kappa/2", "9^9^9^9", "9^9^9^9"),
    ("vibronic", "kappa/2", "(-8)^0.5", "(-8)^0.5"),
    ("vibronic", "kappa/2", "LOG[-1]", "LOG"),
    ("vibronic", "kappa/2", "__import__('os').getpid()", "__import__"),
    ("vibronic", "|1 S2&3  |4 q", "|1 S2&3 |5 q", "|5 q"),
    ("vibronic", "|1 S2&3  |4 q", "|1 S2&4", "S2&4"),
    ("vibronic", "|1 S2&3  |4 q", "|1 q", "q"),
    ("vibronic", "|1 S2&3  |4 q", "|2 S1&2", "S1&2"),
    ("vibronic", "|1 S2&3  |4 q", "|1 S2&3 | q", "q"),
    ("vibronic", "|1 S2&3  |4 q", "|1 S2&3 |4", "|4"),
    ("vibronic", "|1 S2&3  |4 q", "|4 q |4 q", "4 q"),
    ("vibronic", "|1 S2&3  |4 q", "|2&3 q", "2&3 q"),
    ("vibronic", "|1 S2&3  |4 q", "|4 j^2", "j"),
    ("vibronic", "|1 S2&3  |4 q", "|4 q+dq", "q+dq"),
    ("vibronic", "|1 S2&3  |4 q", "|4 dq^-1", "dq^-1"),
    ("vibronic", "|1 S2&3  |4 q", "|3 q^-1", "q^-1"),
    ("vibronic", "Z3&1 | q", "Z3&1 | jz", "jz"),
    ("pulse", "morse1[depth, 1.1, 2.0, 0.0]", "natpot{fit/surface}", "natpot"),
    ("pulse", "morse1[depth, 1.1, 2.0, 0.0]", "morse1[depth]", "morse1"),
    ("pulse", "q[2.0]", "q*shifted", "shifted"),
    ("pulse", "0.01  2 ]", "0.01  2  1  2 ]", "CAP"),
    ("pulse", "envelope*carrier", "dq", "dq"),
    ("pulse", "short", "spin", "spin"),
    ("pulse", "[angle, bath]", "[angle, r]", "r"),
    ("pulse", "1> [r]", "2> [r]", "2>"),
    ("pulse", "0> 2 4 3", "0> 2 4 3 3", "2 4 3 3"),
    ("wells", "eigenf  quartic  pop = 2", "eigenf quartic pop = 15", "pop"),
    ("wells", "HO  0.5  -1.0  1.2  1.0  pop=2", "eigenf quartic", "quartic"),
]


@pytest.mark.parametrize(("name", "old", "new", "word"), REFUSED, ids=[case[2] for case in REFUSED])
def test_a_refusal_names_the_file_the_line_and_the_word(name, old, new, word, tmp_path):
    with pytest.raises(ValueError, match=rf", line \d+: {re.escape(repr(word))} ") as refusal:
        read_edited(tmp_path, name, old, new)
    file, number = re.match(r"(.*?), line (\d+):", str(refusal.value)).groups()
    assert new.strip() in pathlib.Path(file).read_text().split("\n")[int(number) - 1]


@pytest.mark.parametrize(
    ("name", "old", "message"),
    [
        ("pulse", "end-hamiltonian-section", "'hamiltonian-section' is never closed"),
        ("pulse", "end-labels-section", "before the end of labels-section"),
        ("pulse", "end-alter-labels", "never closed by end-alter-labels"),
        ("pulse", ", bath]", "is not a rank"),
        ("pulse", ", bath", "'bath' has a basis, but no place in the tree"),
        ("pulse", "r      gauss  2.1  1.5  0.25", "'r' has no initial function"),
        ("pulse", "tfinal = 3.0", "needs a tfinal"),
        ("pulse", "opname = pulse", "has no HAMILTONIAN-SECTION"),
        ("wells", "y  sin  10  -4.0  4.0  long", "'y' has no basis"),
    ],
)
def test_what_is_missing_is_named(name, old, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read_edited(tmp_path, name, old, "")


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("pulse", "CAP_r =", "CAP_R =", "absorbs nothing"),
        ("pulse", "shifted  =", "CAP_bath = CAP[1 1 2]\nshifted =", "adds it to the Hamiltonian"),
        ("pulse", "opname = pulse", "opname = pulse oppath = elsewhere", "not there; using"),
        ("pulse", "end-input", "operate = dipole", "outside the sections"),
        ("vibronic", "twist         = 1, 3, 3", "", None),
        ("vibronic", "END-OPERATOR\n", "", None),
    ],
)
def test_a_doubtful_reading_comes_with_a_warning(name, old, new, message, tmp_path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read_edited(tmp_path, name, old, new)
    assert [message in str(warning.message) for warning in caught] == [True] * bool(message)


@pytest.mark.parametrize(
    ("start", "message"),
    [("HO 0 0 2", "could mean 1 or mass_bath"), ("eigenf flat", "several functions")],
)
def test_a_start_that_the_file_leaves_open_is_refused(start, message, tmp_path):
    flat = "hamiltonian-section_flat\nmodes | bath\n1 | 1\nend-hamiltonian-section\nend-input"
    for suffix in ("op", "inp"):
        text = (SAMPLES / f"pulse.{suffix}").read_text().replace("end-input", flat)
        (tmp_path / f"pulse.{suffix}").write_text(re.sub(r"HO +0.0  0.0  0.01  200.0", start, text))
    with pytest.raises(ValueError, match=message):
        tn.read_mctdh(tmp_path / "pulse.inp")


def test_an_unsupported_operator_that_the_run_does_not_need_is_left_out(tmp_path):
    extra = "hamiltonian-section_flux\nmodes | r\n1 | flux[3.2]\nend-hamiltonian-section"
    with pytest.warns(UserWarning, match=r"flux is left out.*line 4\d: 'flux'"):
        job = read_edited(tmp_path, "pulse", "end-input", extra)
    assert "flux" not in job.operators


def test_an_operator_that_leaves_only_rounding_errors_is_refused(tmp_path):
    lowering = "0.1 | 1 | q\n0.1 | 1 | dq"
    with pytest.raises(ValueError, match="'dipole' leaves nothing of the start"):
        read_edited(tmp_path, "vibronic", "0.8   | Z2&1\n  0.4   | Z3&1 | q", lowering)


def test_bad_bases_are_named():
    path, sizes = SAMPLES / "vibronic.op", {"el": 3, "stretch": 4, "bend": 4}
    for bases, error, message in [
        (None, ValueError, "pass bases="),
        (sizes, ValueError, "'twist' has no basis"),
        (sizes | {"twist": 4, "wag": 4}, ValueError, "'wag' is in bases="),
        (sizes | {"twist": 0}, ValueError, "twist"),
        (sizes | {"twist": "HO"}, TypeError, "twist"),
        ([3, 4], TypeError, "dictionary"),
    ]:
        with pytest.raises(error, match=message):
            tn.read_mctdh(path, bases=bases)


DOUBLING = "\n".join(f"f{k} = f{k + 1}*f{k + 1}" for k in range(40)) + "\nf40 = q"


@pytest.mark.parametrize(
    ("parameters", "labels", "message"),
    [
        ("a = " + "(" * 101 + "1" + ")" * 101, "", "nested deeper than the limit of 100"),
        ("a = " + "-" * 2000 + "1", "", "nested deeper"),
        ("a = " + "1^(" * 2000 + "1", "", "nested deeper"),
        ("a = " + "sin[" * 2000, "", "nested deeper"),
        ("a = " + "1+" * 5000 + "1", "", "limit of 10,000 characters"),
        ("a = " + "1+" * 10**6 + "1", "", "limit of 100,000 characters"),
        ("", DOUBLING, "limit of 100 factors"),
        ("", "f0 = dq^1000000", "cannot take the power"),
        ("", "f0 = g^100\ng = dq^100", "order above 100"),
    ],
    ids=lambda item: item[:12],
)
def test_limits(parameters, labels, message, tmp_path):
    with pytest.raises(ValueError, match=message) as refusal:
        read_operator(tmp_path, "1 | f0", {"x": 4}, parameters, labels)
    assert len(str(refusal.value)) < len(str(tmp_path)) + 200


def test_many_large_matrices_are_refused_unless_the_caller_asks_for_their_size(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("tnflow.interop.mctdh.budget._BASE_BYTES", 10**7)
    with pytest.raises(ValueError, match="beyond its limit .* size 300; to allow those"):
        read_edited(tmp_path, "pulse", "sin  12", "sin 300")
    assert tn.read_mctdh(SAMPLES / "pulse.inp", bases={"r": 300}).start.dims["r"] == 300


def test_a_short_file_cannot_ask_for_an_operator_of_huge_rank(tmp_path):
    rng = np.random.default_rng(0)
    rows = ["1 | " + " | ".join(f"q^{k}" for k in rng.integers(1, 9, 24)) for _ in range(700)]
    bases = {f"x{k}": tn.models.SineBasis(6, (1, 2)) for k in range(24)}
    with pytest.raises(ValueError, match="cannot be built: the operator, of rank"):
        read_operator(tmp_path, "\n".join(rows), bases)


def test_the_manual_lists_every_ignored_keyword():
    page = (SAMPLES.parents[2] / "docs" / "mctdh.md").read_text("utf-8")
    ignored = (
        settings.IGNORED_IN_RUN
        | settings.IGNORED_IN_OPERATOR
        | selection.IGNORED_IN_FUNCTIONS
        | start.IGNORED_IN_START
    )
    assert [word for word in ignored if f"`{word}`" not in page] == []


def test_a_mutated_sample_gives_a_job_or_a_value_error(tmp_path):
    assert 10 < read_mutants(tmp_path, range(200)) < 190


@pytest.mark.slow
def test_two_thousand_mutations_stay_within_two_gigabytes(tmp_path):
    pytest.importorskip("resource")
    script = (
        "import pathlib, resource, sys, mctdh_files\n"
        "if sys.platform == 'linux':\n"
        "    resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))\n"
        "resource.setrlimit(resource.RLIMIT_CPU, (300, 300))\n"
        "print(mctdh_files.read_mutants(pathlib.Path(sys.argv[1]), range(2000)))"
    )
    paths = os.pathsep.join(map(str, SAMPLES.parents[1:3]))
    environment = os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", script, str(tmp_path)]
    assert 100 < int(subprocess.check_output(command, env=environment)) < 1900
