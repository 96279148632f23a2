"""Run the examples, and write gallery.md and its pictures.

With no arguments every script directly in examples/ is run. With names, only those are, and the
others keep their picture and their printed errors. Titles and descriptions always come afresh from
the docstrings.
"""

import argparse
import ast
import re
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

from PIL import Image  # comes with matplotlib

DOCS = Path(__file__).resolve().parent
EXAMPLES, PAGE, PICTURES = DOCS.parent / "examples", DOCS / "gallery.md", DOCS / "pictures"
LARGEST_PICTURE, COLOURS = (1000, 720), 128

INTRODUCTION = """\
# Gallery

Each script stands alone and needs matplotlib, and most run in a minute or less. It saves the figure
shown here and prints its error, against an independent answer unless the caption says otherwise.
Its docstring names that answer and tells how the script works. `--quick` makes a run tiny, and
`--output` names the figure. The disorder average also needs the package `distributed`.

```sh
python examples/spin_quench.py
```

`python docs/make_gallery.py` runs them all and rewrites this page; add names to run only those.
"""

SECTION = """\
## {title}

{description}

![{title}](pictures/{name}.png)

`examples/{name}.py` prints:

```text
{errors}
```
"""
PRINTED = re.compile(r"`examples/(\w+)\.py` prints:\n\n```text\n(.*?)\n```", re.DOTALL)


def run(script):
    """Run `script`, keep a small copy of its figure, and return its lines about errors."""
    with tempfile.TemporaryDirectory() as scratch:
        command = [sys.executable, script, "--output", "figure.png"]
        result = subprocess.run(command, cwd=scratch, stdout=subprocess.PIPE, text=True, check=True)
        with Image.open(Path(scratch, "figure.png")) as figure:
            picture = figure.convert("RGB")
    picture.thumbnail(LARGEST_PICTURE, Image.Resampling.LANCZOS)
    palette = picture.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=1)
    palette.save(PICTURES / f"{script.stem}.png", optimize=True)
    return "\n".join(line for line in result.stdout.splitlines() if "error" in line)


def describe(script):
    """Return the title of `script` and the paragraph after it, as Markdown."""
    title, paragraph, *_ = ast.get_docstring(ast.parse(script.read_text("utf-8"))).split("\n\n")
    # Outside code spans, <psi|psi> would be taken for HTML and a star for emphasis.
    escapes = {"<": "&lt;", "*": r"\*"}
    text = re.sub(r"`.*?`|[<*]", lambda m: escapes.get(m[0], m[0]), " ".join(paragraph.split()))
    return title.rstrip("."), textwrap.fill(text, 100, break_on_hyphens=False)


def main():
    """Run the scripts that the command line names, and write the page."""
    scripts = {script.stem: script for script in sorted(EXAMPLES.glob("*.py"))}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="such as spin_quench; by default all")
    names = [Path(name).stem for name in parser.parse_args().names] or list(scripts)
    if unknown := [name for name in names if name not in scripts]:
        parser.error(f"there is no example {unknown[0]}; choose from {', '.join(scripts)}")

    PICTURES.mkdir(exist_ok=True)
    printed = dict(PRINTED.findall(PAGE.read_text("utf-8"))) if PAGE.exists() else {}
    for name in names:
        print(name, flush=True)
        printed[name] = run(scripts[name])
        print(textwrap.indent(printed[name], "  "))
        write_page(scripts, printed)  # at once, so that a failure leaves page and pictures in step


def write_page(scripts, printed):
    """Write a section for each script that has been run, now or earlier."""
    sections = [INTRODUCTION]
    for name, script in scripts.items():
        if name in printed:
            title, description = describe(script)
            sections.append(
                SECTION.format(
                    name=name, title=title, description=description, errors=printed[name]
                )
            )
    PAGE.write_text("\n".join(sections), "utf-8")


if __name__ == "__main__":
    main()
