"""Gather what an input file, its operator file and its parameter file define."""

import itertools
from pathlib import Path

from tnflow.interop.mctdh.parameters import Definitions, Parameters
from tnflow.interop.mctdh.sections import Section, cut_block, lines_of, only, read_sections
from tnflow.interop.mctdh.settings import Setting, check_operator
from tnflow.interop.mctdh.symbols import Symbols
from tnflow.interop.mctdh.text import Line, read_lines


def with_named_files(inputs: list[Section], folder: Path) -> tuple[list[Section], Symbols]:
    """Return the sections of the input and of its operator file, and the names in all files."""
    section = only(inputs, "operator")
    lines = section.lines if section else []
    altered_parameters, lines = cut_block(lines, "alter-parameters", "alter-parameter")
    altered_labels, lines = cut_block(lines, "alter-labels", "alter-label")
    names = check_operator(lines)
    others = read_sections(_operator_file(names, folder)) if "opname" in names else []
    for section in others:
        if section.kind not in ("op_define", "parameter", "labels", "hamiltonian"):
            raise section.header.error(section.header.text, "belongs in the input file")
    parameters = Parameters(
        [
            altered_parameters,
            lines_of(inputs, "parameter"),
            _parameter_file(names["parfile"], folder) if "parfile" in names else [],
            lines_of(others, "parameter"),
        ]
    )
    labels = Definitions([altered_labels, lines_of(inputs, "labels"), lines_of(others, "labels")])
    return inputs + others, Symbols(labels, parameters)


def _operator_file(names: dict[str, Setting], folder: Path) -> Path:
    _, written, line = names["opname"]
    name = written if written.endswith(".op") else f"{written}.op"
    wanted = folder / (names["oppath"].value if "oppath" in names else "") / name
    if _is_file(wanted):
        return wanted
    beside = folder / Path(name).name
    if not _is_file(beside):
        raise line.error(written, f"names the file {wanted}, which is not there")
    line.warn(written, f"names the file {wanted}, which is not there; using {beside}")
    return beside


def _parameter_file(name: Setting, folder: Path) -> list[Line]:
    path = folder / name.value
    if not _is_file(path):
        raise name.line.error(name.value, f"names the file {path}, which is not there")
    lines = read_lines(path)
    return list(itertools.takewhile(lambda line: line.text.lower() != "end-parameter-file", lines))


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # the name is too long, or the folder is closed to us
        return False
