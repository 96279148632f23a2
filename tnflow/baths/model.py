"""Couple a system to its baths and leads."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from tnflow.baths.couplings import read_couplings
from tnflow.baths.damped import hierarchy
from tnflow.baths.fit import NegativeSpectrum
from tnflow.baths.undamped import thermofield
from tnflow.equations.kinds import Equation
from tnflow.equations.lindblad import Lindblad, parts_of_system, with_kicks
from tnflow.equations.operators import read_operators
from tnflow.runtime import threads
from tnflow.runtime.checks import as_array, as_positive, as_tolerance, is_foreign_matrix
from tnflow.tensors.base import TreeTensor, data_of
from tnflow.tensors.build.foreign import subsystems
from tnflow.tensors.operator import MPO, TreeOperator, from_matrix
from tnflow.tensors.state import TreeState


@dataclasses.dataclass(frozen=True)
class Model:
    """The result of `with_baths`: an `equation` and its `start`, for `evolve`."""

    equation: Equation
    start: Any


@threads.managed()
def with_baths(
    h: Any,
    y0: Any,
    couplings: Any,
    *,
    duration: float,
    tol: float = 1e-3,
    parity: Any = None,
    damped: bool | None = None,
    kicks: Iterable[tuple[float, Any]] = (),
) -> Model:
    """Couple a system to baths and leads, and return the whole as an equation with its start.

    Each bath becomes some modes, whose levels and tree follow from `duration` and `tol`. Undamped
    modes give a wave function (the thermofield picture), and number about a sixth of `duration`
    times the width of the density. Damped modes give a density operator (the hierarchical equations
    of motion). They are few, and forget, so that ranks stay bounded in a warm bath and a long run.

    Parameters
    ----------
    h : operator, matrix, list or Lindblad
        The system's Hamiltonian as for `Schrodinger`, or its equation. A matrix is one site. Drives
        are sampled from 0 to `duration`.
    y0 : state, operator or array_like
        The system at t = 0, when all baths are thermal and not yet coupled. Undamped modes keep its
        charges.
    couplings : list of (bath, q)
        Each adds ``sum g (q^H a + a^H q)`` with modes of its own, and no counter-term. The bath is
        a `Bath`, a `Lead` or an environment of QuTiP. q is a product ``{site: matrix, ...}``, or a
        list of terms ``(coefficient, product)``.
    duration : float
        Runs may have times from 0 to this, and are refused otherwise.
    tol : float
        The error that the modes and their levels may cause in an observable of the system that has
        the norm 1. It is checked to second order in the coupling, which is exact for pure
        dephasing, and is otherwise an estimate. The error of the run's method comes on top.
    parity : list or dict, optional
        That of the system's fermionic sites, as for ``from_terms``.
    damped : bool, optional
        The kind of modes. By default they are damped only if a wave function cannot express the
        problem: a mixed start, a `Lindblad` system, kicks, or exponents with a negative spectrum.
    kicks : list of (t, gates)
        As for `Lindblad`, on the sites of the system.

    Returns
    -------
    Model
        With the attributes ``equation`` and ``start``. The system's sites keep their names. Those
        of entry k of `couplings` are ``("particle", k, j)``, and unless q is Hermitian also
        ``("hole", k, j)``. Of damped modes only the trace has a meaning.

    Raises
    ------
    ValueError
        If no modes can stand for a bath within `tol`, or it would take too many modes or levels.

    Examples
    --------
    >>> x, z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
    >>> h, up = tn.MPO.from_terms([(0.5, {0: x})], [2]), tn.MPS.product([[1, 0]])
    >>> model = tn.with_baths(h, up, [(tn.Bath.ohmic(0.1, 5), {0: z})], duration=2)
    >>> model.start.expect({0: z})
    1.0
    """
    duration, tol, kicks = as_positive(duration, "duration"), as_tolerance(tol, "tol"), [*kicks]
    couplings = [*couplings] if isinstance(couplings, Iterator) else couplings
    operators = None if isinstance(h, Lindblad) else read_operators(_as_operators(h), "h")
    if not isinstance(y0, TreeTensor):
        y0 = _as_start(y0, (operators or parts_of_system(h)[1])[0][0])
    if operators and isinstance(y0, TreeState) and not (kicks or damped):
        try:
            return Model(*thermofield(operators, y0, couplings, parity, duration, tol))
        except NegativeSpectrum:
            if damped is not None:
                raise
    elif damped is not None and not damped:
        raise ValueError("a mixed start, a Lindblad system and kicks need damped modes")
    system = with_kicks(
        h if operators is None else Lindblad([(a, f or 1) for a, f in operators], []), kicks
    )
    read, parity = read_couplings(couplings, parts_of_system(system)[0], parity, is_damped=True)
    equation = hierarchy(system, read, parity, duration, tol)
    return Model(equation, equation.with_vacuum(y0))


def _as_operators(h: Any) -> Any:
    """Return `h` with operators in the place of its matrices."""
    if isinstance(h, np.ndarray) and h.ndim == 2 or scipy.sparse.issparse(h):
        return MPO.from_terms([(1, {0: h})], h.shape[:1])
    if is_foreign_matrix(h):
        return MPO.from_dense(h, None if subsystems(h) else h.shape[:1])
    if isinstance(h, list | tuple):
        is_typed = h and all(
            isinstance(row, list | tuple) and all(map(np.isscalar, row)) for row in h
        )
        return _as_operators(as_array(h, "h")) if is_typed else [*map(_as_operators, h)]
    return h


def _as_start(y0: Any, h: TreeOperator) -> TreeTensor:
    """Return a vector or a density matrix on the tree of `h`, with the sites in the same order."""
    tree, array = data_of(h).tree, as_array(y0, "y0")
    if array.size == (size := math.prod(tree.shape)):
        return TreeState.from_dense(h.graph, array.reshape(tree.shape), tree.dims)
    if array.shape != (size, size):
        raise ValueError(f"y0 has the shape {array.shape}, but h has {size} states")
    return from_matrix(tree, array, "y0")
