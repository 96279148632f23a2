"""The code in the README and in the manual runs, and the reference is complete."""

import pathlib
import re

import matplotlib.pyplot as plt
import pytest

import tnflow as tn

ROOT = pathlib.Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda page: page.name
)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text("utf-8"), {"__name__": "page"}
    for block in BLOCK.finditer(text):
        lines_before = "\n" * text.count("\n", 0, block.start(1))
        exec(compile(lines_before + block[1], str(page), "exec"), namespace)
    plt.close("all")
    assert namespace["tn"] is tn


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"^::: tnflow\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE
    )
    assert sorted(listed) == sorted(tn.__all__)
    modules = {"models", "qtt", "rewrites"}
    names = [f"{module}.{name}" for module in modules for name in getattr(tn, module).__all__]
    described = re.findall(
        r"^\| `tn\.([\w.]+)` \|", (ROOT / "docs/api.md").read_text("utf-8"), re.M
    )
    assert sorted(described) == sorted({*tn.__all__, *names} - modules)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_files_that_a_page_names_exist(page):
    text = page.read_text("utf-8")
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    sources = [
        path.as_posix()
        for folder in ("tnflow", "tests", "examples", "docs")
        for path in (ROOT / folder).rglob("*.py")
    ]
    named = re.findall(r"`(?:python )?([\w/]+\.py)\b", text)
    assert [name for name in named if not any(path.endswith(f"/{name}") for path in sources)] == []
