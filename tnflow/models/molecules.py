"""Standard problems of molecular quantum dynamics, each with its initial state."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Literal, overload

import networkx as nx
import numpy as np

from tnflow.models.bases import OscillatorBasis, SineBasis
from tnflow.models.pyrazine_parameters import MODES, VIBRONIC
from tnflow.runtime.checks import as_count
from tnflow.tensors.build.terms import Term
from tnflow.tensors.operator import MPO, TreeOperator
from tnflow.tensors.state import MPS, TreeState

_ANHARMONICITY = 0.111803
_ABSORBER_START = 6.0
_DISPLACEMENT = 2.0

_HBAR = 0.6582119569  # eV fs
# The levels of the four-mode model of pyrazine, in the order of its sites.
_FOUR_MODES = {"10a": 22, "6a": 32, "9a": 12, "1": 21}
# The tree of all 24, as the nodes below each node. By symmetry the modes fall into four families,
# which meet only through the electronic state; each family is one branch. Junctions are named after
# the symmetry species or the modes that they gather, and modes with many levels are leaves.
_PYRAZINE_TREE = {
    "centre": ["el", "b2u+b3u", "bath"],
    "el": ["ag+b1g"],
    "ag+b1g": ["10a+6a", "1+9a+8a+2"],
    "10a+6a": ["v10a", "v6a"],
    "1+9a+8a+2": ["v1", "v9a"],
    "v9a": ["v8a"],
    "v8a": ["v2"],
    "b2u+b3u": ["b2u", "v11"],
    "b2u": ["18b+19b", "v20b"],
    "18b+19b": ["v18b", "v19b"],
    "v20b": ["v14"],
    "v11": ["v16b"],
    "bath": ["b2g+b3g", "au+b1u"],
    "b2g+b3g": ["v5", "v7b"],
    "v5": ["v4"],
    "v7b": ["v6b"],
    "v6b": ["v3"],
    "v3": ["v8b"],
    "au+b1u": ["v17a", "b1u"],
    "v17a": ["v16a"],
    "b1u": ["v12", "v19a"],
    "v19a": ["v18a"],
    "v18a": ["v13"],
}


def henon_heiles(
    modes: int, *, points: int = 32, box: tuple[float, float] = (-9, 9), cap: bool = True
) -> tuple[MPO, MPS]:
    """Return the Hénon-Heiles chain of oscillators, and a displaced wave packet.

    ``H = sum_k (p_k^2 + q_k^2) / 2 + 0.111803 sum_k (q_k^2 q_k+1 - q_k+1^3 / 3) + W``

    The second sum runs over neighbours, so the first mode has no cubic term of its own. This is
    the problem in section 6.2 of Lubich, Oseledets and Vandereycken, "Time integration of tensor
    trains".

    Parameters
    ----------
    modes : int
        The number of oscillators, one on each site.
    points, box
        The `SineBasis` of each.
    cap : bool
        Include the complex absorbing potential ``W = -i sum_k max(|q_k| - 6, 0)^3``, which removes
        what escapes from the well. Without it H is real and symmetric.

    Returns
    -------
    h : MPO
        The Hamiltonian, with bonds of 3.
    psi0 : MPS
        The product of the Gaussians ``exp(-(q_k - 2)^2 / 2)``, with norm 1 and rank 1.
    """
    modes, basis = as_count(modes, "modes"), SineBasis(as_count(points, "points"), box)
    q, q2, q3 = (basis.position(power) for power in (1, 2, 3))
    one_mode = basis.kinetic() + q2 / 2
    if cap:
        depth = np.maximum(np.abs(basis.grid) - _ABSORBER_START, 0)
        one_mode = one_mode - 1j * np.diag(depth**3)
    terms: list[Term] = [(1.0, {k: one_mode}) for k in range(modes)]
    for k in range(1, modes):
        terms += [(_ANHARMONICITY, {k - 1: q2, k: q}), (-_ANHARMONICITY / 3, {k: q3})]
    exponent = (basis.grid - _DISPLACEMENT) ** 2 / 2
    packet = np.exp(exponent.min() - exponent)  # the largest entry is 1, so the norm is not 0
    packet /= np.linalg.norm(packet)
    return MPO.from_terms(terms, [basis.size] * modes), MPS.product([packet] * modes)


@overload
def pyrazine(*, modes: Literal[4] = 4, levels: Sequence[int] | None = None) -> tuple[MPO, MPS]: ...


@overload
def pyrazine(
    *, modes: int, levels: Sequence[int] | None = None
) -> tuple[TreeOperator, TreeState]: ...


def pyrazine(
    *, modes: int = 4, levels: Sequence[int] | None = None
) -> tuple[TreeOperator, TreeState]:
    """Return the model of pyrazine's S1/S2 conical intersection, excited to S2.

    ``hbar H = sum_k w_k (P_k^2 + Q_k^2) / 2 + [[V1(Q) - 0.423, C(Q)], [C(Q), V2(Q) + 0.423]]`` eV

    V1, V2 and C are the linear and quadratic polynomials of Raab, Worth, Meyer and Cederbaum,
    J. Chem. Phys. 110, 936 (1999). The electronic site has S1 at index 0 and S2 at index 1. Each
    mode is in an `OscillatorBasis`.

    Parameters
    ----------
    modes : {4, 24}
        Four modes lie on a chain: site 0 is the electronic state, and sites 1 to 4 are the modes
        10a, 6a, 9a and 1. All 24 lie on a tree, whose sites are ``"el"``, ``"v10a"``, ``"v6a"`` and
        so on, as ``h.dims`` lists them.
    levels : sequence of int, optional
        The number of oscillator levels of each mode, in the order of the sites. By default four
        modes have (22, 32, 12, 21), and the 24 have between 4 and 80.

    Returns
    -------
    h : MPO or TreeOperator
        The Hamiltonian divided by hbar = 0.6582119569 eV fs, so that times are in fs.
    psi0 : MPS or TreeState
        S2 with every mode in its ground state, of rank 1.
    """
    if as_count(modes, "modes") not in (len(_FOUR_MODES), len(MODES)):
        raise ValueError(f"modes must be {len(_FOUR_MODES)} or {len(MODES)}, not {modes}")
    is_chain = modes == len(_FOUR_MODES)
    sizes = _FOUR_MODES if is_chain else {mode: size for mode, (_, size) in MODES.items()}
    if levels is not None:
        if np.shape(levels) != (modes,):
            raise ValueError(f"levels must give one size for each of the modes {list(sizes)}")
        sizes = {mode: as_count(n, f"levels for mode {mode}") for mode, n in zip(sizes, levels)}
    sites: Sequence[Hashable] = range(1 + modes) if is_chain else ["el", *(f"v{m}" for m in sizes)]
    terms = pyrazine_terms(sizes, sites)
    vectors = [np.array([0.0, 1.0]), *(np.eye(size)[0] for size in sizes.values())]
    if is_chain:
        return MPO.from_terms(terms, map(len, vectors)), MPS.product(vectors)
    graph = nx.Graph(_PYRAZINE_TREE)
    h = TreeOperator.from_terms(graph, terms, dict(zip(sites, map(len, vectors))))
    return h, TreeState.product(graph, dict(zip(sites, vectors)))


def pyrazine_terms(levels: Mapping[str, int], sites: Sequence[Hashable]) -> list[Term]:
    """Return the terms among the modes in `levels`; `sites` names the states, then those modes."""
    site = dict(zip(levels, sites[1:]))
    bases = {mode: OscillatorBasis(size) for mode, size in levels.items()}
    terms: list[Term] = [
        (MODES[mode][0] / _HBAR, {site[mode]: np.diag(np.arange(size) + 0.5)})
        for mode, size in levels.items()
    ]
    electronic = np.diag([1.0, 0.0]), np.diag([0.0, 1.0]), np.array([[0.0, 1.0], [1.0, 0.0]])
    for written, coefficients in VIBRONIC.items():
        product = written.split()
        if set(product) <= set(levels):
            factors = {site[mode]: bases[mode].position(product.count(mode)) for mode in product}
            terms += [
                (c / _HBAR, {sites[0]: m, **factors}) for c, m in zip(coefficients, electronic)
            ]
    return terms
