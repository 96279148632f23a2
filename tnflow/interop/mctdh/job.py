"""Put the sections of MCTDH's files together into a job."""

import dataclasses
import os
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tnflow.equations.kinds import Linear, Schrodinger
from tnflow.errors import warn
from tnflow.interop.mctdh import primitives, settings
from tnflow.interop.mctdh.budget import Budget
from tnflow.interop.mctdh.files import with_named_files
from tnflow.interop.mctdh.functions import Drive
from tnflow.interop.mctdh.labels import add_labelled_terms, warn_of_idle_labels
from tnflow.interop.mctdh.layers import choose_tree, read_tree
from tnflow.interop.mctdh.matrices import Matrices, Terms
from tnflow.interop.mctdh.operators import Operators
from tnflow.interop.mctdh.primitives import Primitive, size_of
from tnflow.interop.mctdh.sections import Section, by_name, only, read_sections
from tnflow.interop.mctdh.selection import modes_left_out
from tnflow.interop.mctdh.start import Start
from tnflow.interop.mctdh.symbols import Symbols
from tnflow.interop.mctdh.tables import Table, TableReader
from tnflow.interop.mctdh.text import Line, refusing
from tnflow.runtime import threads
from tnflow.storage.atomic import as_path
from tnflow.tensors.operator import TreeOperator
from tnflow.tensors.state import TreeState


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Job:
    """What `read_mctdh` returns; its fields are described there."""

    equation: Linear
    start: TreeState | None
    times: np.ndarray | None
    hamiltonian: TreeOperator
    operators: Mapping[str, TreeOperator]
    bases: dict[str, Primitive]

    def __repr__(self) -> str:
        times = None if self.times is None else f"[{self.times[0]:g}, ..., {self.times[-1]:g}]"
        return f"Job({self.equation!r}, times={times}, operators={list(self.operators)})"


@threads.managed()
def read_mctdh(path: str | os.PathLike[str], *, bases: Mapping[str, Any] | None = None) -> Job:
    """Read an input file or an operator file of Heidelberg MCTDH or Quantics.

    The settings of MCTDH's integrator, its ranks and its output are ignored. Anything else that is
    not supported is refused. Nothing in a file is run as code. The cost is about linear in the
    length of the files.

    Parameters
    ----------
    path : path
        An ``.inp`` file, which names its operator file, or an ``.op`` file.
    bases : dict, optional
        ``{mode: basis or number of states}``. An ``.op`` file needs one for each mode; there a
        number means ``HermiteBasis(number)`` on a coordinate. For an ``.inp`` file, a basis
        replaces that of the file, and a number replaces its size.

    Returns
    -------
    Job
        ``equation``, ``start`` and ``times`` are ready for `evolve`, in the file's unit of time:
        femtoseconds, unless it says ``time-not-fs``. The last two are None if the file has none.
        The equation is a `Schrodinger`, or for a relaxation the `Linear` ``Y' = -H Y``.
        ``hamiltonian``, without the terms that depend on time, and the mapping ``operators`` of the
        named ones are in atomic units. ``bases`` has the basis of each mode, or its number of
        electronic states, in the order of the dense axes. Sites are named by the mode labels.

    Raises
    ------
    ValueError
        With the file, the line and the word that is wrong or not supported.

    Examples
    --------
    >>> job = tn.read_mctdh("molecule.inp")
    >>> run = tn.evolve(job.equation, job.start, job.times, method=tn.Adaptive(tol=1e-3))
    """
    path, given = as_path(path, "path"), primitives.checked_bases(bases)
    inputs = read_sections(path)
    run = settings.check_run(only(inputs, "run"))
    start = Start(section) if (section := only(inputs, "init_wf")) else None
    sections, symbols = with_named_files(inputs, path.parent)
    characters = sum(len(line.text) for section in sections for line in section.lines)
    budget = Budget(characters, [size_of(basis) for basis in given.values()])
    times, unit = settings.read_times(run, symbols.parameters)
    table, named, declared = _tables_and_bases(sections, symbols, given, budget, path)
    if start is None and (task := settings.task_of(run)):
        raise task.line.error(task.word, "needs an INIT_WF-SECTION")
    left_out = modes_left_out(only(sections, "spf-basis"), declared, table)
    modes = {mode: basis for mode, basis in declared.items() if mode not in left_out}

    matrices = Matrices(modes, budget)
    parts = matrices.terms(table.without(left_out))
    dims: dict[Hashable, int] = {mode: size_of(basis) for mode, basis in modes.items()}
    for _ in range(len(parts) - 1):
        budget.operator(list(dims.values()), "Time", table.header)
    if section := only(inputs, "ml-basis"):
        graph = read_tree(section, modes)
    else:
        with refusing(table.header, table.header.text, "cannot be built"):
            graph = choose_tree([term for terms in parts.values() for term in terms], dims)
    named_terms = {
        name: _constant_terms(other, left_out, matrices) for name, other in named.items()
    }
    operators = Operators(graph, dims, named_terms, budget)
    state = None
    if start:
        state = start.state(graph, modes, left_out, symbols.parameters, operators, budget)
    hamiltonian = operators.assemble(parts.pop(()), table.header)
    driven = [
        (unit * operators.assemble(terms, table.header), Drive(factors, unit))
        for factors, terms in parts.items()
    ]
    symbols.parameters.warn_of_idle(declared)
    for name, reason in named_terms.items():
        if isinstance(reason, str):
            warn(f"the operator {name} is left out, as the run does not need it: {reason}")
    return Job(
        equation=_equation([unit * hamiltonian, *driven], run.get("relaxation")),
        start=state,
        times=times,
        hamiltonian=hamiltonian,
        operators=operators,
        bases=modes,
    )


def _tables_and_bases(
    sections: list[Section],
    symbols: Symbols,
    given: dict[str, Primitive],
    budget: Budget,
    path: Path,
) -> tuple[Table, dict[str, Table | str], dict[str, Primitive]]:
    """Return the Hamiltonian, each named operator or the reason why not, and the bases."""
    by_names = by_name(sections, "hamiltonian")
    if "" not in by_names:
        raise ValueError(f"{path} has no HAMILTONIAN-SECTION, and names no file that has one")
    listed = only(sections, "primitive-basis")
    bases = primitives.read_bases(listed, symbols.parameters, given, budget) if listed else given
    reader = TableReader(by_names.pop(""), symbols)
    input_file = None if path.suffix == ".op" else str(path)
    add_labelled_terms(reader, symbols, {*bases, *reader.table.modes}, input_file)
    named: dict[str, Table | str] = {}
    for name, section in by_names.items():
        try:
            named[name] = TableReader(section, symbols).table
        except ValueError as error:
            named[name] = str(error)
    warn_of_idle_labels(symbols, input_file)
    if not listed:
        tables = [reader.table, *(table for table in named.values() if isinstance(table, Table))]
        bases = primitives.bases_for_tables(tables, given)
    return reader.table, named, bases


def _equation(parts: list[Any], relaxation: settings.Setting | None) -> Linear:
    """Return the equation for a constant operator and driven ones, in real or imaginary time."""
    if relaxation is None:
        return Schrodinger(parts)
    if len(parts) > 1:
        raise relaxation.line.error(relaxation.word, "needs a Hamiltonian without Time")
    return Linear(-parts[0])


def _constant_terms(
    table: Table | str, left_out: set[str], matrices: Matrices
) -> tuple[Terms, Line] | str:
    """Return the terms and the header of a named operator, or the reason why it is refused."""
    if isinstance(table, str):
        return table
    try:
        parts = matrices.terms(table.without(left_out))
        if len(parts) > 1:
            raise table.header.error("Time", "is supported only in the Hamiltonian itself")
    except ValueError as error:
        return str(error)
    return parts[()], table.header
