"""Standard problems of molecular quantum dynamics, each with its initial state."""

from collections.abc import Hashable, Sequence

import numpy as np

from tnflow.formats.operator import MPO
from tnflow.formats.state import MPS
from tnflow.formats.terms import Term
from tnflow.linalg.checks import as_count
from tnflow.models.bases import OscillatorBasis, SineBasis

_ANHARMONICITY = 0.111803
_ABSORBER_START = 6.0
_DISPLACEMENT = 2.0

_HBAR = 0.6582119569  # eV fs
# Pyrazine, in eV. The modes are in the order of the sites.
_FREQUENCIES = {"10a": 0.1139, "6a": 0.0739, "9a": 0.1525, "1": 0.1258}
_HALF_GAP = 0.423
# For each product of coordinates: its coefficients in S1, in S2, and between the two.
_VIBRONIC = {
    (): (-_HALF_GAP, _HALF_GAP, 0.0),
    ("6a",): (0.09806, -0.13545, 0.0),
    ("9a",): (0.14521, 0.03746, 0.0),
    ("1",): (0.05033, 0.171, 0.0),
    ("10a", "10a"): (-0.01159, -0.01159, 0.0),
    ("6a", "1"): (0.00216, -0.00596, 0.0),
    ("9a", "1"): (-0.00948, -0.0031, 0.0),
    ("6a", "9a"): (0.00408, 0.00378, 0.0),
    ("10a",): (0.0, 0.0, 0.20804),
    ("10a", "1"): (0.0, 0.0, 0.01106),
    ("10a", "6a"): (0.0, 0.0, 0.02),
    ("10a", "9a"): (0.0, 0.0, 0.00252),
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


def pyrazine(*, levels: Sequence[int] = (22, 32, 12, 21)) -> tuple[MPO, MPS]:
    """Return the four-mode model of pyrazine's S1/S2 conical intersection, excited to S2.

    ``hbar H = sum_k w_k (P_k^2 + Q_k^2) / 2 + [[V1(Q) - 0.423, C(Q)], [C(Q), V2(Q) + 0.423]]`` eV

    V1, V2 and C are the linear and quadratic polynomials of Raab, Worth, Meyer and Cederbaum,
    J. Chem. Phys. 110, 936 (1999). Site 0 is the electronic state, with S1 at index 0 and S2 at
    index 1. Sites 1 to 4 are the modes 10a, 6a, 9a and 1, each in an `OscillatorBasis`.

    Parameters
    ----------
    levels : four ints
        The number of oscillator levels of each mode.

    Returns
    -------
    h : MPO
        The Hamiltonian divided by hbar = 0.6582119569 eV fs, so that times are in fs.
    psi0 : MPS
        S2 with every mode in its ground state, of rank 1.
    """
    if np.shape(levels) != (len(_FREQUENCIES),):
        raise ValueError(f"levels must give one size for each of the modes {list(_FREQUENCIES)}")
    sites = {mode: site for site, mode in enumerate(_FREQUENCIES, start=1)}
    bases = {
        mode: OscillatorBasis(as_count(size, f"levels for mode {mode}"))
        for mode, size in zip(_FREQUENCIES, levels)
    }
    terms: list[Term] = [
        (_FREQUENCIES[mode] / _HBAR, {sites[mode]: np.diag(np.arange(basis.size) + 0.5)})
        for mode, basis in bases.items()
    ]
    electronic = np.diag([1.0, 0.0]), np.diag([0.0, 1.0]), np.array([[0.0, 1.0], [1.0, 0.0]])
    for product, coefficients in _VIBRONIC.items():
        factors: dict[Hashable, np.ndarray] = {
            sites[mode]: bases[mode].position(product.count(mode)) for mode in product
        }
        terms += [(c / _HBAR, {0: m, **factors}) for c, m in zip(coefficients, electronic)]
    vectors = [np.array([0.0, 1.0]), *(np.eye(basis.size)[0] for basis in bases.values())]
    return MPO.from_terms(terms, map(len, vectors)), MPS.product(vectors)
