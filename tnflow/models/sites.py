"""The matrices of spins, bosons and fermions on one site, by name."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from tnflow.runtime.checks import as_count, as_positive
from tnflow.tensors.build.factors import changes
from tnflow.tensors.build.fermion_matrix import Mode, marked, parity_of


class Site(Mapping[str, np.ndarray]):
    """The read-only matrices of one site: ``site.n`` or ``site["n"]``. ``list(site)`` names them.

    They know the kind of their site, and so does what NumPy computes from them.

    Attributes
    ----------
    size : int
        The number of basis states.
    charges : list
        The usual charge of each basis state, for `tn.Charges`.
    parity : list of int
        1 for each basis state with an odd number of fermions, else 0; for any ``parity=``.
    """

    def __init__(self, charges: list[Any], modes: Sequence[Mode] = (), **matrices: Any) -> None:
        self.size, self.charges = len(charges), charges
        modes = modes or [tuple(range(0, 2 * self.size, 2))]
        self.parity = list(parity_of(frozenset(modes)))
        self._matrices = {
            name: marked(matrix, modes, anticommutes=changes(matrix, self.parity))
            for name, matrix in {"identity": np.eye(self.size), **matrices}.items()
        }
        for matrix in self._matrices.values():
            matrix.setflags(write=False)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._matrices:
            raise KeyError(f"this site has no matrix {name!r}; it has {', '.join(self)}")
        return self._matrices[name]

    def __getattr__(self, name: str) -> np.ndarray:
        if name.startswith("_") or name not in self._matrices:
            known = ", ".join(vars(self).get("_matrices", ()))
            raise AttributeError(f"this site has no matrix {name!r}; it has {known}")
        return self._matrices[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self]

    def __iter__(self) -> Iterator[str]:
        return iter(self._matrices)

    def __len__(self) -> int:
        return len(self._matrices)

    def __repr__(self) -> str:
        return f"<Site of size {self.size} with {', '.join(self)}>"

    # Mapping would compare the arrays entry by entry.
    __eq__, __hash__ = object.__eq__, object.__hash__


def spin(s: float = 0.5) -> Site:
    """Return a spin `s`, with the matrices ``sx``, ``sy``, ``sz``, ``sp`` (S+) and ``sm`` (S-).

    The basis runs from Sz = s down to -s, and the charges are 2 Sz.
    """
    twice = 2 * as_positive(s, "s")
    if twice % 1:
        raise ValueError(f"s must be one of 1/2, 1, 3/2, ..., not {s}")
    m = np.arange(twice, -twice - 1, -2) / 2
    up = np.diag(np.sqrt(m[0] * (m[0] + 1) - m[1:] * (m[1:] + 1)), 1)
    charges = [round(2 * value) for value in m]
    return Site(charges, sx=(up + up.T) / 2, sy=(up - up.T) / 2j, sz=np.diag(m), sp=up, sm=up.T)


def boson(levels: int) -> Site:
    """Return a mode with 0 to ``levels - 1`` bosons, with the matrices ``b``, ``bdag`` and ``n``.

    The charges are the numbers of bosons.
    """
    numbers = np.arange(as_count(levels, "levels"))
    b = np.diag(np.sqrt(numbers[1:]), 1)
    return Site(numbers.tolist(), b=b, bdag=b.T, n=np.diag(numbers.astype(float)))


def fermion() -> Site:
    """Return a spinless orbital, empty or occupied, with the matrices ``c``, ``cdag`` and ``n``.

    The charges are the numbers of fermions. ``c``, ``cdag`` and the odd matrices computed from them
    get their Jordan-Wigner strings wherever they are used; ``np.asarray(c)`` gets none.
    """
    c = np.eye(2, k=1)
    return Site([0, 1], [(0, 1)], c=c, cdag=c.T, n=np.diag([0.0, 1.0]))


def electron() -> Site:
    """Return an orbital for electrons, with the basis empty, up, down and doubly occupied.

    The last is ``cdag_up @ cdag_down`` on the empty state. The matrices are ``c_up``, ``cdag_up``,
    ``n_up``, the same three for ``down``, their sum ``n``, ``n_double``, and the spin ``sx``,
    ``sy``, ``sz``, ``sp`` and ``sm``. The charges are pairs: (electrons up, electrons down).
    The odd matrices get their strings, as those of `fermion` do.
    """
    c = np.eye(2, k=1)
    up, down = np.kron(np.eye(2), c), np.kron(c, np.diag([1.0, -1.0]))
    n_up, n_down, raising = up.T @ up, down.T @ down, up.T @ down
    return Site(
        [(0, 0), (1, 0), (0, 1), (1, 1)],
        [(0, 1, 0, 1), (0, 0, 1, 1)],
        c_up=up,
        cdag_up=up.T,
        n_up=n_up,
        c_down=down,
        cdag_down=down.T,
        n_down=n_down,
        n=n_up + n_down,
        n_double=n_up @ n_down,
        sx=(raising + raising.T) / 2,
        sy=(raising - raising.T) / 2j,
        sz=(n_up - n_down) / 2,
        sp=raising,
        sm=raising.T,
    )
