"""Exponentials of matrices that are small enough to be written out."""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from tnflow.arrays.scaling import ASYMMETRY, LOG_2, Scaled, norm
from tnflow.local.maps import MatVec


def columns(product: MatVec, like: np.ndarray) -> np.ndarray:
    """Return the dense matrix, from its products with unit vectors."""
    rows = np.eye(len(like), dtype=like.dtype)
    for row in rows:
        product(row.copy(), row)
    return rows.T


def oscillates(generator: np.ndarray) -> bool:
    """Tell whether a complex matrix is anti-Hermitian, but for rounding errors."""
    is_complex = generator.dtype == complex and len(generator) > 1
    return is_complex and norm(generator + generator.conj().T) <= ASYMMETRY * norm(generator)


def unitary_powers(generator: np.ndarray, x: np.ndarray, parts: int) -> list[Scaled]:
    """Like `powers`, if the generator `oscillates`.

    The reflections that make it tridiagonal are applied to vectors only, which is several times as
    fast as forming its eigenvectors.
    """
    work = 32 * len(x)  # enough for LAPACK's blocked algorithm
    packed, diagonal, beside, scales, _ = lapack.zhetrd(1j * generator, lower=True, lwork=work)
    values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside, check_finite=False)

    def reflected(y: np.ndarray, transposition: str) -> np.ndarray:
        rest = lapack.zunmqr("L", transposition, packed[1:, :-1], scales, y[1:, None], 1)[0]
        return np.append(y[0], rest)

    weights = reflected(x, "C") @ vectors
    phases = (np.exp(-1j * values * k / parts) for k in range(1, parts + 1))
    return [(reflected(vectors @ (phase * weights), "N"), 0) for phase in phases]


def powers(generator: np.ndarray, x: np.ndarray, parts: int) -> list[Scaled]:
    """Return ``exp(k * generator / parts) @ x`` for k = 1, ..., parts, without overflow."""
    doublings = round(np.linalg.eigvals(generator).real.max() / parts / LOG_2)
    with np.errstate(all="ignore"):
        factor = scipy.linalg.expm(generator / parts - doublings * LOG_2 * np.eye(len(x)))
        return [(x := factor @ x, k * doublings) for k in range(1, parts + 1)]
