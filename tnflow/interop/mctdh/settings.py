"""Read the sections that consist of keywords: those of the run and of the operator."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tnflow.interop.mctdh.expressions import split_unit
from tnflow.interop.mctdh.parameters import Parameters
from tnflow.interop.mctdh.sections import Section
from tnflow.interop.mctdh.text import Line, words
from tnflow.interop.mctdh.units import FEMTOSECOND

# Real runs have up to 100,000 outputs.
MAX_TIMES = 10**7
# A last interval below this fraction of the others comes from digits that the file leaves out.
_SLIVER = 1e-6
# MCTDH drops terms below 1e-9 hartree by default. Keeping them is harmless up to about that size.
_HARMLESS_CUTOFF = 1e-8

# What MCTDH writes, when it stops, and how it uses the computer.
IGNORED_IN_RUN = frozenset(
    """
    all auto check cross crosscorr eigvec energy-not-ev exact expect expect1 gendvr gengmat geninwf
    genoper genpes graphviz gridpop lanczvec name natpopstop no-output no-speed no-timing no-update
    normstop nospeed nostop openmp orben output overwrite pdensity pexpect psi ptiming screen speed
    steps stop tcpu test timing title tpsi tstop twall update usempi usepthreads veigen wavefunction

    dav dsyev mem-calcha mem-mfields no-calcha no-dav no-dsyev no-funka no-funka2 no-funkphi
    no-getdavmat no-hlochphi no-hlochphi1m no-mfields no-phihphi no-summf summf2
    """.split()  # noqa: SIM905
)
IGNORED_IN_OPERATOR = frozenset({"analytic_pes", "closed", "fast", "print-npot"})
_PATHS = ("name", "opname", "oppath", "parfile", "cross", "file")
_TASKS = {"propagation": "propagation", "propagate": "propagation", "relaxation": "relaxation"}
_NEXT_KEYWORD = re.compile(r",(?=[\w-]++=|time-not-fs|relaxation)", re.IGNORECASE)
# These change the run, so they must not pass for the last name of a list.
_LONE_KEYWORDS = frozenset(
    """
    continuation diagonalisation diagonalization direct propagate propagation relaxation time-not-fs
    title
    """.split()  # noqa: SIM905
)


class Setting(NamedTuple):
    """A keyword as it is written, with what follows its equals sign."""

    word: str
    value: str
    line: Line

    @property
    def key(self) -> str:
        """The keyword in lower case."""
        return self.word.lower()

    def unsupported(self) -> ValueError:
        """Return the refusal of this keyword."""
        return self.line.error(self.word, "is not supported")


def settings(lines: list[Line]) -> Iterator[Setting]:
    """Yield the keywords. A title is the rest of its line, or else the next line."""
    is_title = is_list = False
    for line in lines:
        if is_title or (is_list and _continues_list(line.text)):
            is_title, is_list = False, line.text.endswith(",")
            continue
        for word in _keywords(line.text):
            setting = Setting(*word.partition("=")[::2], line)
            is_list = setting.key == "expect" and word.endswith(",")
            if setting.key == "title":
                is_title = line.text.lower().endswith("title") and "=" not in word
                break
            if "=" in setting.value and setting.key not in _PATHS:
                raise line.error(setting.word, "lacks a value")
            if setting.key != "end-title":
                yield setting


def _continues_list(text: str) -> bool:
    """Tell whether a line has more names, after one that ended with a comma."""
    is_one_name = len(text.split()) == 1 and text.lower() not in _LONE_KEYWORDS
    return "=" not in text and ("," in text or is_one_name)


def _keywords(text: str) -> Iterator[str]:
    """Yield the words, and part ``a=1,b=2`` lest the second keyword pass for an argument."""
    for word in words(text):
        key, equals, value = word.partition("=")
        first, *others = _NEXT_KEYWORD.split(value)
        yield from (key + equals + first, *others)


def _once(found: dict[str, Setting], setting: Setting) -> None:
    first = found.setdefault(setting.key, setting)
    if first.value != setting.value:
        raise setting.line.error(setting.word, f"has another value at line {first.line.number}")


def check_run(section: Section | None) -> dict[str, Setting]:
    """Return the keywords that concern the time, and the task: propagation or relaxation."""
    found: dict[str, Setting] = {}
    for setting in _parted_at_commas(settings(section.lines if section else [])):
        if setting.key in ("tinit", "tfinal", "tout", "time-not-fs"):
            _once(found, setting)
        elif setting.key in _TASKS:
            found[_TASKS[setting.key]] = setting
        elif setting.key not in IGNORED_IN_RUN:
            raise setting.unsupported()
    if relaxation := found.get("relaxation"):
        word, value, line = relaxation
        if "propagation" in found:
            raise line.error(word, "is not supported together with propagation")
        if value:
            advice = "for the ground state, take the argument away or use tn.ground_state"
            raise line.error(word, f"is not supported as an improved relaxation; {advice}")
    if (task := task_of(found)) and "tfinal" not in found:
        raise task.line.error(task.word, "needs a tfinal")
    return found


def task_of(run: dict[str, Setting]) -> Setting | None:
    """Return the keyword that asks for a run in real or in imaginary time."""
    return run.get("propagation") or run.get("relaxation")


def _parted_at_commas(found: Iterator[Setting]) -> Iterator[Setting]:
    """Yield each keyword of a list such as ``usempi, dav = 5``; a value belongs to the last."""
    for setting in found:
        *others, last = setting.word.rstrip(",").split(",")
        yield from (Setting(word, "", setting.line) for word in others)
        yield setting._replace(word=last)


def read_times(run: dict[str, Setting], parameters: Parameters) -> tuple[np.ndarray | None, float]:
    """Return the output times, if there are any, and their unit in atomic units."""
    unit = 1.0 if "time-not-fs" in run else FEMTOSECOND
    if "tfinal" not in run:
        return None, unit

    def time(key: str, default: float) -> float:
        if key not in run or (key == "tout" and run[key].value.lower() == "all"):
            return default
        _, text, line = run[key]
        text = text.removesuffix(",")
        return parameters.real(text, line) / (unit if split_unit(text)[1] else 1)

    first, last = time("tinit", 0.0), time("tfinal", 0.0)
    if not 0 <= last - first < math.inf:
        raise run["tfinal"].line.error(run["tfinal"].word, f"must lie after tinit, {first:g}")
    if first == last:
        return np.array([first]), unit
    step = time("tout", last - first)
    if step <= 0 or (last - first) / step > MAX_TIMES:
        word, _, line = run["tout"]
        raise line.error(word, f"must be positive, and give at most {MAX_TIMES:,} times")
    count = max(1, math.ceil((last - first) / step - _SLIVER))
    return np.append(first + step * np.arange(count), last), unit


def check_operator(lines: list[Line]) -> dict[str, Setting]:
    """Check the keywords of the operator section, and return those that name files."""
    found: dict[str, Setting] = {}
    for setting in settings(lines):
        if setting.key in ("opname", "oppath", "parfile"):
            _once(found, setting)
        elif setting.key == "cutoff":
            if Parameters([]).real(setting.value, setting.line) > _HARMLESS_CUTOFF:
                raise setting.line.error(setting.word, "would drop terms: not supported")
        elif setting.key not in IGNORED_IN_OPERATOR:
            raise setting.unsupported()
    return found
