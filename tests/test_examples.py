import ast
import re
import runpy
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from matplotlib.figure import Figure

import tnflow as tn

sys.path.append(str(Path(__file__).parents[1] / "examples/benchmarks"))
import plain_calls

ROOT = Path(__file__).parent.parent
SCRIPTS = sorted((ROOT / "examples").glob("*.py"))
MAKE_GALLERY = ROOT / "docs" / "make_gallery.py"
each_script = pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
# Even their quick runs are a series of several seconds.
LONG = "eagle", "fmo", "pyrazine_24", "spin_echo", "square_quench"

# One bound for each error that the quick run prints, in that order.
BOUNDS = {
    "allen_cahn": [1e-3, 1e-3],
    "custom_integrator": [5e-2, 1e-3, 2e-7, 1e-8],
    "custom_network": [1e-13, 1e-13],
    "disorder_average": [1e-8],
    "driven_chain": [1e-4, 1e-4, 1e-4],
    "dynamical_transition": [1e-3, 1e-3],
    "eagle": [1e-3, 1e-6],
    "error_bands": [1e-3, 1e-3],
    "fmo": [5e-2, 5e-2],
    "fokker_planck": [2e-3, 2e-3],
    "henon_heiles": [1e-3],
    "hubbard_quench": [1e-5, 1e-5],
    "kicked_ising": [1e-6, 1e-6],
    "landau_damping": [4e-3],
    "light_cone": [1e-4],
    "lindblad": [1e-6, 1e-6],
    "master_equation": [3e-3, 3e-3],
    "metts": [4e-2, 4e-2],
    "newton_schulz": [1e-8],
    "pyrazine": [1e-3],
    "pyrazine_24": [3e-2, 1e-2, 1e-2],
    "small_singular_values": [1.5e-7, 4e-8],
    "sparse_updates": [5e-4, 1e-4],
    "spin_boson": [1e-2],
    "spin_echo": [2e-3],
    "spin_quench": [1e-7, 1e-4, 1e-4],
    "square_quench": [1e-2, 1e-2, 1e-2],
    "structure_factor": [1e-3, 1e-6],
    "wave_packet": [1e-6, 1e-6],
}


@pytest.fixture
def saved_figures(monkeypatch):
    figures, save = [], Figure.savefig

    def save_coarsely(figure, path, **options):
        figures.append(figure)
        save(figure, path, **options | {"dpi": 40})

    monkeypatch.setattr(Figure, "savefig", save_coarsely)
    yield figures
    plt.close("all")


def is_labelled(ax):
    if ax.get_label() == "<colorbar>":
        return ax.get_xlabel() or ax.get_ylabel()
    return ax.get_xlabel() and ax.get_ylabel()


@pytest.mark.parametrize(
    "script",
    [
        pytest.param(script, id=script.stem, marks=[pytest.mark.slow] * (script.stem in LONG))
        for script in SCRIPTS
    ],
)
def test_quick_run_is_accurate_and_draws(script, saved_figures, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), "--quick"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # Old releases of matplotlib call names that pyparsing has since deprecated.
        warnings.filterwarnings(
            "ignore", category=DeprecationWarning, module="matplotlib._|pyparsing"
        )
        runpy.run_path(str(script), run_name="__main__")
    assert [str(warning.message) for warning in caught] == []

    lines = [line for line in capsys.readouterr().out.splitlines() if "error" in line]
    assert len(lines) == len(BOUNDS[script.stem])
    for line, bound in zip(lines, BOUNDS[script.stem]):
        assert float(line.split()[-1]) < bound, line

    assert plt.imread(tmp_path / f"{script.stem}.png").std() > 0
    (figure,) = saved_figures
    plots = [ax for ax in figure.axes if ax.axison]  # tensor diagrams have no axes to label
    assert plots and all(map(is_labelled, plots))


@pytest.mark.parametrize(
    "seed",
    [3, 4, 7, 10, 11, 76060847, 76060860]  # the last two observe tiny values
    + [pytest.param(n, marks=pytest.mark.slow) for n in (*range(12, 36), 890596352, 890596456)],
)
def test_plain_calls_meet_the_default_tolerance(seed):
    outcome = plain_calls.run(seed)
    assert outcome.error <= 1 and not outcome.refused


@each_script
def test_only_public_names_are_used(script):
    public = {"tn": tn.__all__} | {
        f"tn.{name}": getattr(tn, name).__all__ for name in ("models", "qtt", "rewrites")
    }
    for node in ast.walk(ast.parse(script.read_text("utf-8"))):
        match node:
            case ast.Attribute(value, name):
                assert not name.startswith("_") or name.endswith("__")
                assert name in public.get(ast.unparse(value), [name])
            case ast.Import(names):
                ours = [ast.unparse(alias) for alias in names if alias.name.startswith("tnflow")]
                assert ours in ([], ["tnflow as tn"])
            case ast.ImportFrom(module, names) if module.startswith("tnflow"):
                offered = public.get(module.replace("tnflow", "tn"), [])
                assert {alias.name for alias in names} <= set(offered)


@each_script
def test_gallery_shows_the_script_as_it_describes_itself(script):
    page = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    title, description = runpy.run_path(str(MAKE_GALLERY))["describe"](script)
    remedy = f"run python docs/make_gallery.py {script.stem}"
    assert f"## {title}\n\n{description}\n\n![{title}](pictures/{script.stem}.png)" in page, remedy
    assert f"`examples/{script.name}`" in page, remedy
    assert (ROOT / "docs" / "pictures" / f"{script.stem}.png").stat().st_size < 80_000


def test_nothing_is_left_of_removed_scripts():
    names = [script.stem for script in SCRIPTS]
    page = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    assert re.findall(r"\(pictures/(\w+)\.png\)", page) == names == sorted(BOUNDS)


def test_make_gallery_reruns_only_the_named_scripts(tmp_path, monkeypatch):
    def write_example(name, error):
        (tmp_path / "examples" / f"{name}.py").write_text(
            f'"""Title {name}.\n\nIt has <a|b> and `x * y`.\n\nNot this.\n"""\n'
            "import sys\nfrom PIL import Image\n"
            "Image.new('RGB', (2000, 500)).save(sys.argv[-1])\n"
            f"print('3 steps')\nprint('error: {error}')\n"
        )

    def make_gallery(*names):
        monkeypatch.setattr(sys, "argv", [str(copy), *names])
        runpy.run_path(str(copy), run_name="__main__")
        return (tmp_path / "docs" / "gallery.md").read_text("utf-8")

    (tmp_path / "examples").mkdir()
    (tmp_path / "docs").mkdir()
    copy = tmp_path / "docs" / MAKE_GALLERY.name
    copy.write_bytes(MAKE_GALLERY.read_bytes())
    write_example("first", 1)
    write_example("second", 2)
    page = make_gallery()
    assert "## Title first\n\nIt has &lt;a|b> and `x * y`.\n\n![" in page
    assert "3 steps" not in page
    assert plt.imread(tmp_path / "docs" / "pictures" / "first.png").shape[:2] == (250, 1000)

    write_example("first", 3)
    write_example("second", 4)
    assert re.findall(r"error: (\d)", make_gallery("second")) == ["1", "4"]
    with pytest.raises(SystemExit):
        make_gallery("third")
