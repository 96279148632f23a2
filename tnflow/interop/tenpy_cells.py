"""What is particular to the conversion of infinite chains to and from TeNPy."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from tnflow.arrays.cores import to_dense
from tnflow.graphs.sums import shape_of, written_terms
from tnflow.infinite import charges
from tnflow.infinite.cell import Cell
from tnflow.infinite.data import CellData
from tnflow.infinite.operator import InfiniteMPO, cell_cores, reach_of
from tnflow.infinite.state import InfiniteMPS
from tnflow.interop.tenpy_blocks import as_arrays, basis_order, charges_of, unit_cell
from tnflow.tensors.base import data_of
from tnflow.tensors.symmetry.charges import site_legs
from tnflow.tensors.tree import Tree


def cell_of(sites: Sequence[Any]) -> Cell:
    """Return a cell that knows which of TeNPy's `sites` hold fermions."""
    signs = (site.JW_exponent[np.argsort(basis_order(site))] for site in sites)
    parity = [(x.round().astype(int) % 2).tolist() if x.any() else None for x in signs]
    return Cell(Tree.chain(site.dim for site in sites)).knowing([], parity if any(parity) else None)


def operator_of_paths(op: Any, cores: list[np.ndarray]) -> InfiniteMPO:
    """Return the sum of all paths through the `cores` of TeNPy's `op`, from IdL to IdR."""
    starts, ends = op.IdL, op.IdR
    if None in (*starts, *ends):
        raise ValueError("x is no sum of local terms, since it lacks IdL or IdR on some bond")
    period, longest, terms = len(cores), sum(map(len, cores)), []
    starts, ends = ([k % len(core) for k, core in zip(x, cores)] for x in (starts, ends))
    paths = [(site, starts[site], dict[int, np.ndarray]()) for site in range(period)]
    while paths:
        site, channel, product = paths.pop()
        if len(product) > longest:
            raise ValueError("x has terms of infinite range; cut them off at some distance")
        row, bond = cores[site % period][channel], (site + 1) % period
        for after in np.flatnonzero(row.any(axis=(0, 1))):
            if after == ends[bond]:
                terms.append((1.0, product | {site: row[..., after]}))
            elif after != starts[bond]:
                paths.append((site + 1, after, product | {site: row[..., after]}))
    terms += [(1.0, {k: m.conj().T for k, m in q.items()}) for _, q in terms if op.explicit_plus_hc]
    cell = cell_of(op.sites)  # only afterwards, since the terms have their strings
    return InfiniteMPO(cell, written_terms(InfiniteMPO.from_terms(terms, cell.shape))[0])


def write_infinite(x: InfiniteMPS | InfiniteMPO, sites: list[Any], tenpy: Any) -> Any:
    """Return a state or an operator with `sites`, which are whole cells, as TeNPy's unit cell."""
    if isinstance(x, InfiniteMPO):
        kind, ends = tenpy.networks.mpo.MPO, {"IdL": -1, "IdR": 0}
        width = unit_cell(kind, "mps_unit_cell_width", len(sites))
        return kind(sites, _operator_arrays(x, sites), "infinite", **ends, **width)
    y = data_of(x)
    y = y.over(y.tree.repeated(len(sites)))
    if len(y.gauged.cores) != len(sites):
        raise ValueError(
            "after gates, a cell of one site has two cores; give an even number of sites"
        )
    y = charges.with_charges(y, charges_of(sites)) if sites[0].leg.chinfo.qnumber else y.dense
    cores, totals = y.exact.cores, None
    bonds: list[Any] = [[()] * core.shape[1] for core in cores]
    if y.charges:
        cores = charges.as_given(y.with_gauged(y.exact))
        totals, bonds = [core.total for core in cores], [core.legs[1].by_index for core in cores]
    dense = [to_dense(core).swapaxes(0, 1) for core in cores]
    arrays, weights = as_arrays(dense, sites, bonds + bonds[:1], totals), y.exact.weights.values()
    kind = tenpy.networks.mps.MPS
    width = unit_cell(kind, "unit_cell_width", len(sites))
    return kind(sites, arrays, [*weights, next(iter(weights))], "infinite", "B", **width)


def _operator_arrays(h: InfiniteMPO, sites: list[Any]) -> list[Any]:
    cell, count = shape_of(h).repeated(len(sites)), sites[0].leg.chinfo.qnumber
    if not count:
        cores = cell_cores(h, cell, cell.shape)
        return as_arrays(cores, sites, [[()] * len(core) for core in cores + cores[:1]])
    start: CellData = data_of(InfiniteMPS.product(np.eye(size)[0] for size in cell.shape))
    charges.require_conserving(h, charges.with_charges(start, charges_of(sites)), "x")
    cores = cell_cores(h, cell, legs := site_legs(charges_of(sites), cell.chain))
    bonds = [np.zeros((len(core), count), int) for core in cores]
    # Each round carries the charges of the channels at least one site further into the terms.
    for _, site in itertools.product(range(reach_of(h)), range(len(cell))):
        before, rows, columns, after = cores[site].nonzero()
        on_site = np.array(legs[site].by_index)
        bonds[(site + 1) % len(cell)][after] = np.where(
            after[:, None] > 0, bonds[site][before] + on_site[rows] - on_site[columns], 0
        )
    return as_arrays(cores, sites, bonds + bonds[:1])
