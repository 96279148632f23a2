"""Find the modes that the section of single-particle functions leaves out of the run."""

from collections.abc import Mapping

from tnflow.interop.mctdh.primitives import Primitive, is_time
from tnflow.interop.mctdh.sections import Section
from tnflow.interop.mctdh.settings import settings
from tnflow.interop.mctdh.tables import Table
from tnflow.interop.mctdh.text import whole_number

IGNORED_IN_FUNCTIONS = frozenset({"multi-set", "single-set", "no-redundancy-check"})


def modes_left_out(
    section: Section | None, bases: Mapping[str, Primitive], hamiltonian: Table
) -> set[str]:
    """Return the modes without functions. An electronic mode needs none, and always stays."""
    if section is None or not (listed := _listed_modes(section, bases)):
        return set()
    unknown = {mode for mode in hamiltonian.modes if mode not in bases and not is_time(mode, bases)}
    # A column without a basis may also be a misspelt one.
    for mode in sorted(unknown & {entry.mode for entry in hamiltonian.entries}):
        hamiltonian.header.warn(mode, "has no basis and no functions, so its terms are left out")
    return unknown | {mode for mode in bases.keys() - listed if not isinstance(bases[mode], int)}


def _listed_modes(section: Section, bases: Mapping[str, Primitive]) -> set[str]:
    """Return the modes, and refuse what is more than their numbers, such as several packets."""
    listed = set()
    for setting in settings(section.lines):
        if setting.key in IGNORED_IN_FUNCTIONS or (setting.key, setting.value) == ("packets", "1"):
            continue
        for mode in filter(None, setting.word.split(",")):
            if mode not in bases:
                raise setting.line.error(mode, "is neither a mode nor a supported keyword")
            listed.add(mode)
        for count in filter(None, setting.value.split(",")):
            whole_number(count, setting.line, "a number of functions")
    return listed
