"""Tell whether found charges are the ones that a search for low levels is meant to keep.

An operator may conserve more than its author thinks of, such as the parity of each orbital of an
atom. Nothing in the operator tells those from the intended ones: two uncoupled chains are also the
two spins of one. So only the charges that the sites of `tn.models` have are taken as meant.
"""

import collections
from collections.abc import Hashable, Iterable

import numpy as np

from tnflow.tensors.symmetry.charges import Charges

# A message names so many quantities, and so many sites for each.
_SHOWN = 6

# For each site, the charges as (basis state, quantity).
_Tables = dict[Hashable, np.ndarray]


def require_meant(charges: Charges | None) -> None:
    """Refuse charges from `Charges.find` that may confine a search more than its user expects."""
    if charges is None or not charges._is_found:
        return
    tables = {site: np.array(rows) for site, rows in charges._values.items() if np.any(rows)}
    modulo = charges._modulo
    if not tables or (_is_uniform(tables, len(charges._values)) and _is_usual(tables, modulo)):
        return
    quantities = [_described(tables, k, period) for k, period in enumerate(modulo)]
    raise ValueError(
        "y0 has charges from Charges.find, of which some may be surplus: the search would keep "
        "each of them, and miss all lower levels that differ in one. They are:\n  "
        + _some(quantities, "\n  ")
        + "\nState those that you mean, as in y0.without_charges().with_charges(tn.Charges("
        "[site.charges] * sites)). To keep all, state tn.Charges(q.values, modulo=q.modulo) with "
        "q = y0.charges. To search all sectors, pass y0.without_charges()"
    )


def _is_uniform(tables: _Tables, sites: int) -> bool:
    """Tell whether charged sites of one size have the same charges, and one is not alone."""
    kinds = {table.tobytes() for table in tables.values()}
    return len(kinds) == len({*map(len, tables.values())}) and len(tables) >= min(2, sites)


def _is_usual(tables: _Tables, modulo: tuple[int, ...]) -> bool:
    """Tell whether there is one quantity, or the two numbers of some site with electrons."""
    return len(modulo) == 1 or (modulo == (0, 0) and any(map(_has_electrons, tables.values())))


def _has_electrons(table: np.ndarray) -> bool:
    """Tell whether four states have distinct charges and form a square, in any order."""
    if len(table) != 4 or np.linalg.matrix_rank(table) != 2:
        return False
    return any(np.array_equal(2 * corner, table.sum(axis=0)) for corner in table[1:])


def _described(tables: _Tables, quantity: int, period: int) -> str:
    sites = collections.defaultdict(list)
    for site, table in tables.items():
        if table[:, quantity].any():
            sites[str(table[:, quantity].tolist())].append(repr(site))
    parts = (
        f"{values} on site{'s' * (len(names) > 1)} {_some(names, ', ')}"
        for values, names in sites.items()
    )
    group = f"Z{period}" if period else "U(1)"
    is_local = sum(map(len, sites.values())) < len(tables)
    return f"{group} with {_some(parts, ' and ')}{' alone, which is likely surplus' * is_local}"


def _some(words: Iterable[str], separator: str) -> str:
    words = list(words)
    return separator.join([*words[:_SHOWN], *["..."] * (len(words) > _SHOWN)])
