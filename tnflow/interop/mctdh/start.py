"""Read the initial wave function."""

import math
from collections.abc import Container, Mapping

import networkx as nx
import numpy as np

from tnflow.arrays.scaling import norm
from tnflow.interop.mctdh.budget import Budget
from tnflow.interop.mctdh.offdiagonal import MISFIT
from tnflow.interop.mctdh.operators import Operators
from tnflow.interop.mctdh.parameters import Parameters
from tnflow.interop.mctdh.primitives import Primitive, size_of
from tnflow.interop.mctdh.sections import Section, cut_block
from tnflow.interop.mctdh.settings import Setting, settings
from tnflow.interop.mctdh.text import Line, whole_number, words
from tnflow.models.bases import (
    Basis,
    BoxBasis,
    FourierBasis,
    GridBasis,
    hermite_function,
    vector_of,
)
from tnflow.tensors.state import TreeState

# Real files apply one or two operators.
MAX_OPERATIONS = 20
# These steer the iteration by which MCTDH applies an operator. Here that product is exact.
IGNORED_IN_START = frozenset({"operate_iter", "operate_tol", "operate_nodirect"})
_UNNORMALISED = "operate_no-norm"
# Levels, or a matrix and its adjoint, count as equal if they differ by this fraction of its size.
_EQUAL = 1e-12
# A grid must resolve the momenta of a start up to so many standard deviations from the mean.
_MOMENTUM_WIDTHS = 2
# Below this stiffness times the squared period, a periodic start is meant to fill the period.
_FILLS_PERIOD = 50
# An eigendecomposition takes about as long as this many matrix products.
_EIGENVECTOR_PRODUCTS = 5


class Start:
    """The section INIT_WF. Its keywords are checked at once, and the rest in `state`."""

    def __init__(self, section: Section) -> None:
        self._header = section.header
        self._build, others = cut_block(section.lines, "build")
        self._operations: list[tuple[str, Line]] = []
        self._states: list[Setting] = []
        self._is_normalised = True
        for setting in settings(others):
            if setting.key == "operate":
                self._operations += [(name, setting.line) for name in setting.value.split(",")]
            elif setting.key == "init_state":
                self._states.append(setting)
            elif setting.key == _UNNORMALISED:
                self._is_normalised = False
            elif setting.key in ("file", "read-inwf"):
                raise setting.line.error(
                    setting.word, "starts from a restart file: not supported; use a build block"
                )
            elif setting.key not in IGNORED_IN_START:
                raise setting.unsupported()
        if len(self._operations) > MAX_OPERATIONS:
            line = self._operations[MAX_OPERATIONS][1]
            raise line.error(
                "operate", f"applies more than the limit of {MAX_OPERATIONS} operators"
            )

    def state(
        self,
        graph: nx.Graph,
        bases: Mapping[str, Primitive],
        left_out: Container[str],
        parameters: Parameters,
        operators: Operators,
        budget: Budget,
    ) -> TreeState:
        """Return the product of the functions in the build block, with the operators applied."""
        vectors, states = {}, list(self._states)
        for line in self._build:
            mode, *rest = words(line.text) or [""]
            if mode.lower().partition("=")[0] == "init_state":
                states += settings([line])
            elif mode in left_out or _packet_number(rest, line) > 1:
                continue
            elif mode not in bases or mode in vectors:
                reason = "is built twice" if mode in bases else "is not a mode with a basis"
                raise line.error(mode, reason)
            else:
                vectors[mode] = _vector(
                    mode, rest, line, bases[mode], parameters, operators, budget
                )
        vectors |= self._electronic(states, {m: b for m, b in bases.items() if m not in vectors})
        state = TreeState.product(graph, {mode: vectors[mode] for mode in bases})
        for name, line in self._operations:
            state = operators.apply(name, state, line)
            if self._is_normalised:
                state /= state.norm()
        return state

    def _electronic(self, states: list[Setting], left: dict[str, Primitive]) -> dict:
        """Return the vector of the one mode that may be left: the electronic one."""
        for number, (mode, basis) in enumerate(left.items()):
            if not isinstance(basis, int):
                raise self._header.error(mode, "has no initial function in a build block")
            if number:
                raise self._header.error(mode, "is a second electronic mode; build it with euclid")
        for setting in states:
            if setting.key != "init_state":
                raise setting.unsupported()
            if setting.value != states[0].value:
                raise setting.line.error(setting.word, "is given twice")
        value, line = (states[0].value, states[0].line) if states else ("1", self._header)
        sizes = {mode: size_of(basis) for mode, basis in left.items()}
        index = _index(value, max(sizes.values(), default=1), line, "init_state")
        return {mode: np.eye(1, size, index)[0] for mode, size in sizes.items()}


def _packet_number(options: list[str], line: Line) -> int:
    """Return the packet that a function belongs to. A run of one packet ignores the others."""
    numbers = [word.partition("=")[2] for word in options if word.lower().startswith("pack=")]
    return whole_number(numbers[0], line, "a value of pack") if numbers else 1


def _index(word: str, size: int, line: Line, keyword: str) -> int:
    if whole_number(word, line, f"a value of {keyword}") > size:
        raise line.error(keyword, f"is {word}, but must lie between 1 and {size}")
    return int(word) - 1


def _vector(
    mode: str,
    rest: list[str],
    line: Line,
    basis: Primitive,
    parameters: Parameters,
    operators: Operators,
    budget: Budget,
) -> np.ndarray:
    """Return the normalised function of one mode, from the words after its label."""
    if not rest:
        raise line.error(mode, "lacks its initial function")
    kind, size, level, arguments = rest[0].lower(), size_of(basis), 0, []
    if kind not in ("ho", "gauss", "eigenf", "euclid"):
        raise line.error(rest[0], "is not a supported start; those are HO, gauss, eigenf, euclid")
    for word in rest[1:]:
        key, equals, value = word.lower().partition("=")
        if key == "pop" and kind != "euclid":
            level = _index(value, size, line, "pop")
        elif not equals:
            arguments.append(word)
        elif key != "pack":
            raise line.error(word, "is not a supported option of an initial function")
    if kind in ("euclid", "eigenf") and len(arguments) != 1:
        raise line.error(rest[0], f"takes one argument, not {len(arguments)}")
    if kind == "euclid":
        return np.eye(1, size, _index(arguments[0], size, line, "euclid"))[0]
    if kind == "eigenf":
        budget.matrices(size, rest[0], line, products=_EIGENVECTOR_PRODUCTS)
        return _eigenvector(operators.on_one_mode(arguments[0], mode, line), level, line)
    if isinstance(basis, int):
        raise line.error(rest[0], f"needs a coordinate, but {mode} is electronic")
    with np.errstate(all="ignore"):
        vector = _packet(mode, kind, arguments, level, line, basis, parameters)
        vector = vector / np.abs(vector).max()
    if not np.isfinite(vector).all():
        raise line.error(rest[0], f"vanishes on the whole grid of {mode}")
    return vector / norm(vector)


def _packet(
    mode: str,
    kind: str,
    arguments: list[str],
    level: int,
    line: Line,
    basis: Basis,
    parameters: Parameters,
) -> np.ndarray:
    """Return a moving level of an oscillator, whose lowest is a Gaussian."""
    numbers = [word for word in arguments if word.lower() != "periodic"]
    is_periodic = numbers != arguments
    if is_periodic and not isinstance(basis, FourierBasis):
        raise line.error("periodic", "needs an FFT or exp basis")
    values = parameters.reals(numbers, line)
    if kind == "gauss":
        if len(values) != 3 or values[2] <= 0:
            raise line.error("gauss", "takes a centre, a momentum and a positive width")
        stiffness = 0.5 / values[2] / values[2]  # the width is the standard deviation of |psi|^2
    else:
        if len(values) not in (3, 4) or min(values[2:]) < 0:
            raise line.error("HO", "takes a centre, a momentum, a frequency and a mass from 0")
        if len(values) == 3 and parameters.mass(mode) != 1:
            raise line.error("HO", f"has no mass, which could mean 1 or mass_{mode}; append it")
        stiffness = values[2] * [*values, 1.0][3]
    if level and not stiffness:
        raise line.error("pop", "is not supported for a plane wave")
    centre, momentum = values[:2]
    period = float(np.ptp(basis.box)) if is_periodic and isinstance(basis, FourierBasis) else 0.0

    def function(q: np.ndarray) -> np.ndarray:
        x = q - centre
        if period:
            x -= period * np.round(x / period)
        shape = hermite_function(level, np.sqrt(stiffness) * x)
        return shape * np.exp(1j * momentum * x) if momentum else shape

    vector = vector_of(basis, function)
    if misfit := _misfit(vector, basis, centre, momentum, stiffness, level, period):
        line.warn(mode, f"has a start {misfit}")
    return vector


def _misfit(
    vector: np.ndarray,
    basis: Basis,
    centre: float,
    momentum: float,
    stiffness: float,
    level: int,
    period: float,
) -> str | None:
    """Say how a basis fails to hold the packet that it has sampled as `vector`, if it does."""
    is_flat = not stiffness or 0 < stiffness * period * period < _FILLS_PERIOD
    if not is_flat and 0 < (length := norm(vector)) < math.inf:
        held = length * length * np.sqrt(stiffness)  # for the whole function, this is 1
        held *= _spacing(basis, centre) if isinstance(basis, BoxBasis) else 1
        if abs(held - 1) > MISFIT:
            return (
                f"that does not fit its basis: it has {held:.3g} of its squared norm there; "
                "move, widen or refine the grid"
            )
    if momentum and isinstance(basis, GridBasis) and basis.size > 1:
        most = np.pi / _spacing(basis, centre)
        if abs(momentum) + _MOMENTUM_WIDTHS * np.sqrt(stiffness * (level + 0.5)) > most:
            return f"with momenta above {most:.3g}; refine the grid"
    return None


def _spacing(basis: GridBasis, near: float) -> float:
    """Return the distance between the points of a grid, near a position."""
    if basis.size == 1:
        return float(np.ptp(basis.box)) if isinstance(basis, BoxBasis) else 1.0
    grid = basis.grid
    return float(np.diff(grid)[np.abs(grid[:-1] - near).argmin()])


def _eigenvector(matrix: np.ndarray, level: int, line: Line) -> np.ndarray:
    tolerance = _EQUAL * np.abs(matrix).max()
    if np.abs(matrix - matrix.conj().T).max() > tolerance:
        raise line.error("eigenf", "needs a Hermitian operator")
    energies, vectors = np.linalg.eigh(matrix)
    if np.count_nonzero(np.abs(energies - energies[level]) <= tolerance) > 1:
        raise line.error(
            "eigenf", "has several functions of that energy; add a small term that splits them"
        )
    vector = vectors[:, level]
    peak = vector[np.abs(vector).argmax()]
    return vector * (abs(peak) / peak)
