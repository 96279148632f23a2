"""Sort the lines of a file into its sections."""

import dataclasses
import re
from collections.abc import Iterable
from pathlib import Path

from tnflow.interop.mctdh.text import Line, read_lines

_MARKER = re.compile(r"(end-)?([\w-]{1,40}?)-section(?:_(\S+))?(?:\s+(.*))?", re.IGNORECASE)
_SYNONYMS = {
    "pbasis": "primitive-basis",
    "sbasis": "spf-basis",
    "mlbasis": "ml-basis",
    "parameters": "parameter",
    "label": "labels",
}
_IGNORED = {"op_define", "integrator", "alloc"}
_INPUT = {"run", "operator", "primitive-basis", "spf-basis", "ml-basis", "init_wf"}
_KNOWN = _IGNORED | _INPUT | {"parameter", "labels", "hamiltonian"}
_LAST_LINES = {"end-input", "end-operator"}


@dataclasses.dataclass
class Section:
    """The lines between ``KIND-SECTION_name`` and ``END-KIND-SECTION``."""

    kind: str
    name: str
    header: Line
    lines: list[Line]


def read_sections(path: Path) -> list[Section]:
    """Return the sections of a file. One that is left open is refused: the file may be cut off."""
    sections: list[Section] = []
    current: Section | None = None
    in_title, stray = False, list[Line]()
    for line in read_lines(path):
        lowered = line.text.lower()
        marker = _MARKER.fullmatch(line.text) if "-section" in lowered else None
        if current is not None and current.kind == "op_define":
            in_title = lowered.startswith("title") or (in_title and not lowered.startswith("end-"))
        if in_title:
            continue
        if lowered in _LAST_LINES:
            break
        if marker is None:
            (stray if current is None else current.lines).append(line)
            continue
        word, kind = line.text.split()[0], marker[2].lower()
        kind = _SYNONYMS.get(kind, kind)
        if current is None and marker[1]:
            raise line.error(word, "closes a section that is not open")
        if current is None:
            if kind not in _KNOWN or (marker[3] and kind != "hamiltonian"):
                raise line.error(word, "is not a supported section")
            current = Section(kind, marker[3] or "", line, [])
            sections.append(current)
        elif marker[1] and kind == current.kind:
            current = None
        else:
            raise line.error(word, f"comes before the end of {current.header.text}")
        if marker[4]:
            (stray if current is None else current.lines).append(line._replace(text=marker[4]))
    if current is not None:
        raise current.header.error(current.header.text, "is never closed; is the file complete?")
    if stray and sections:
        stray[0].warn(stray[0].text, "is ignored, like all text outside the sections")
    return sections


def by_name(sections: Iterable[Section], kind: str) -> dict[str, Section]:
    """Return the sections of a kind, of which no two may have the same name."""
    found: dict[str, Section] = {}
    for section in sections:
        if section.kind == kind and found.setdefault(section.name, section) is not section:
            first = found[section.name].header
            raise section.header.error(
                section.header.text, f"repeats the section at line {first.number} of {first.file}"
            )
    return found


def only(sections: Iterable[Section], kind: str) -> Section | None:
    """Return the one section of a kind, if there is one."""
    return by_name(sections, kind).get("")


def lines_of(sections: Iterable[Section], kind: str) -> list[Line]:
    """Return the lines of all sections of a kind."""
    return [line for section in sections if section.kind == kind for line in section.lines]


def cut_block(lines: list[Line], *spellings: str) -> tuple[list[Line], list[Line]]:
    """Return the lines between ``keyword`` and ``end-keyword``, and the others."""
    inside: list[Line] = []
    outside: list[Line] = []
    opening, ends = None, [f"end-{keyword}" for keyword in spellings]
    for line in lines:
        first, *rest = line.text.split(maxsplit=1)
        if first.lower() in (spellings if opening is None else ends):
            opening = line if opening is None else None
            remaining = [line._replace(text=text) for text in rest]
        else:
            remaining = [line]
        (outside if opening is None else inside).extend(remaining)
    if opening is not None:
        keyword = opening.text.split()[0]
        raise opening.error(keyword, f"is never closed by end-{keyword}")
    return inside, outside
