"""Sample files of MCTDH, and ways to write and to damage them."""

import math
import pathlib
import random
import re
import warnings

import tnflow as tn

SAMPLES = pathlib.Path(__file__).parent / "fixtures" / "mctdh"
NAMES = ("vibronic", "pulse", "wells")
EV, FS = 1 / 27.21138386, 41.34137333656


def write_sample(folder, name, change=lambda text: text, encoding="utf-8"):
    """Write the files of a sample as `change` leaves them, and return the input file."""
    for path in SAMPLES.glob(f"{name}.*"):
        (folder / path.name).write_bytes(change(path.read_text("utf-8")).encode(encoding))
    return folder / f"{name}.inp"


def read_edited(folder, name, old, new, **options):
    """Read a sample in which the one occurrence of `old` is replaced."""
    assert sum(path.read_text("utf-8").count(old) for path in SAMPLES.glob(f"{name}.*")) == 1
    return tn.read_mctdh(write_sample(folder, name, lambda text: text.replace(old, new)), **options)


def read_operator(folder, rows, bases, parameters="", labels=""):
    """Read an operator file that has a column for each of `bases`."""
    path = folder / "model.op"
    path.write_text(
        f"parameter-section\n{parameters}\nend-parameter-section\n"
        f"labels-section\n{labels}\nend-labels-section\n"
        f"hamiltonian-section\nmodes | {' | '.join(bases)}\n{rows}\nend-hamiltonian-section\n"
    )
    return tn.read_mctdh(path, bases=bases)


_PIECES = [
    *("0", "-1", "2", "99", "1500", "40000", "999999999", "9" * 400, "1d308", "1e-320", "1e999"),
    *("1e150", "nan", "I", "q", "dq", "KE", "p", "S1&2", "Z9&1", "Time", "el", "sin", "FFT", "HO"),
    *"|^*/-+=,;![]()&>{}#\x00\u0663",
    *("&&&", "^-1", "^0.5", "^99", "^9^9", "(" * 300, "pop=3", "modes", "1>", "0>", "cap", "\n"),
]


def mutated(text, rng):
    """Return `text` with a word, a number, a character or a line changed."""
    lines, kind = text.split("\n"), rng.randrange(8)
    at, other = rng.randrange(len(lines)), rng.randrange(len(lines))
    if kind == 0:
        del lines[at]
    elif kind == 1:
        lines.insert(at, lines[other])
    elif kind == 2:
        lines[at], lines[other] = lines[other], lines[at]
    else:
        pattern = [r"[0-9.]+", r"[0-9.]+", r"[\w.&]+", r"\S", r"\b"][kind - 3]
        spans = [found.span() for found in re.finditer(pattern, text)]
        start, end = rng.choice(spans or [(0, 0)])
        pieces = _PIECES[:12] if kind == 3 else _PIECES
        piece = rng.choice([*pieces, "", rng.choice(text.split() or [""])])
        return text[:start] + piece + text[end:]
    return "\n".join(lines)


def write_mutant(folder, seed):
    """Write a sample with up to three mutations, and return its input file."""
    rng, name = random.Random(seed), NAMES[seed % len(NAMES)]
    texts = {path.name: path.read_text("utf-8") for path in sorted(SAMPLES.glob(f"{name}.*"))}
    for _ in range(rng.choice([1, 1, 1, 2, 3])):
        file = rng.choice(list(texts))
        texts[file] = mutated(texts[file], rng)
    for file, text in texts.items():
        (folder / file).write_text(text, "utf-8")
    return folder / f"{name}.inp"


def read_mutants(folder, seeds):
    """Return how many mutants give a job. Each of the others must be refused by its file's name."""
    jobs = 0
    for seed in seeds:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            try:
                job = tn.read_mctdh(write_mutant(folder, seed))
            except ValueError as error:
                assert str(error).startswith(str(folder)), seed
            else:
                assert job.start is None or math.isclose(job.start.norm(), 1), seed
                jobs += 1
    return jobs
