"""The Gibbs state, from the purification exp(-beta h / 2)."""

import dataclasses
import functools
import itertools
import math
from typing import Any

import numpy as np

from tnflow.accuracy.charges import with_found_charges
from tnflow.accuracy.method import Converged
from tnflow.accuracy.ranks import repays_charges
from tnflow.arrays.cores import unfold
from tnflow.arrays.factor import singular_values
from tnflow.arrays.scaling import ROUNDING
from tnflow.equations.kinds import InitialValueProblem, Linear
from tnflow.errors import ConvergenceError, collected, warn
from tnflow.evolution import evolve
from tnflow.integrators.bug import BUG
from tnflow.integrators.method import FixedStep
from tnflow.integrators.splitting import Splitting
from tnflow.integrators.step import UnstableStep
from tnflow.jobs import moments
from tnflow.runs.observables import Unnormalised
from tnflow.runtime import threads
from tnflow.runtime.checks import as_positive, as_rank, as_tolerance
from tnflow.tensors.arithmetic.application import applied
from tnflow.tensors.base import data_of
from tnflow.tensors.canonical.frame import truncation
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure import norms
from tnflow.tensors.measure.transitions import transition_matrices
from tnflow.tensors.operator import TreeOperator, identity_like
from tnflow.tensors.symmetry import conversion
from tnflow.tensors.symmetry.charges import Charges
from tnflow.tensors.tree import UNLIMITED

# The runs are compared at so many temperatures, since at one they may agree by chance.
_TEMPERATURES = 5
# Beyond this beta, in units of a coupling, sweeps beat gates, whose errors grow with beta.
_COLD = 10
# The factor on beta from one try to the next if no gap shows; a gap may call for its square.
_COOLING = 4
# A try aims so much below the tolerance, since the decay slows as the higher levels empty.
_MARGIN = 100
# Beyond so many steps `Splitting` yields to `BUG`, as it does in `Converged`.
_STIFF_STEPS = 32
# A root of norm 1 whose trace is below this has one level that outweighs all others.
_PURE = 1.1
# The share of a run's tolerance for the cooling that is left out.
_REST = 0.5
# The factor between the ranks at which the density operator is tried, and its cutoff over `tol`.
_GROWTH, _CUTOFF = 1.5, 0.01
# A cut between singular values that differ by this fraction costs two digits of the symmetry.
_GAP = 0.01


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class ThermalState:
    """What `thermal_state` returns.

    Attributes
    ----------
    state : operator
        ``exp(-beta h) / Z``, of trace 1. It is Hermitian, and positive to its accuracy.
    log_z : float
        The natural logarithm of ``Z = tr exp(-beta h)``.
    """

    state: Any
    log_z: float


def thermal_state(
    h: TreeOperator,
    beta: float,
    *,
    tol: float = 1e-4,
    rank: int | None = None,
    charges: Charges | None = None,
) -> ThermalState:
    """Return the density operator ``exp(-beta h) / Z`` and the logarithm of Z.

    `Converged` evolves the identity to ``x = exp(-beta h / 2)``, whose norm gives Z. The state is
    ``x @ x.H``, at a rank that is raised until it has the means of x. That product costs
    O(d n^3 r^4) on a chain of d sites of size n, if both have about the rank r. The evolution ends
    early once all further cooling is measured to change less than `tol`.

    Parameters
    ----------
    h : operator
        A Hermitian operator. For a chemical potential, subtract ``mu * N`` from it.
    beta : float
        The inverse temperature, zero or positive.
    tol : float
        The measured error of ``log_z``, the specific heat and the energy, each per site, of each
        entry of the density matrix of each site, and of the correlations of all sites with the
        first and the middle one. The unit of that energy is the standard deviation of all
        eigenvalues over the root of the number of sites, which is about the size of a coupling.
    rank : int, optional
        The largest bond. If it puts `tol` out of reach, a warning tells what was reached.
    charges : Charges, optional
        Charges that `h` conserves, for speed. The state still has all sectors.

    Returns
    -------
    ThermalState
        With the attributes ``state`` and ``log_z``.

    Raises
    ------
    ConvergenceError
        If `tol` is out of reach for another reason than `rank`.
    """
    h, beta = moments.require_hamiltonian(h), as_positive(beta, "beta", or_zero=True)
    tol, rank = as_tolerance(tol, "tol"), as_rank(rank)
    one = identity_like(h) if charges is None else identity_like(h).with_charges(charges)
    conversion.conserving(data_of(h), data_of(one), "h")
    with threads.managed():
        means = _Means(h, tol)
    with collected([]) as remarks:
        run, rest = _cooled(one, means, beta, tol / 2, rank)
    with threads.managed():
        x = _in_blocks(run.state, means.centred)
        state, error, is_capped = _squared(x, means, beta, tol / 2 - rest, rank)
        log_z, root = 2 * run.log_norm - beta * means.middle, data_of(x)
        if left := beta - float(run.t[-1]):
            log_z -= left * moments.mean(moments.dual(root, root), means.centred, root)
    if (error := error + rest + run.observed_error["means"][-1].max()) > tol:
        summary = f"thermal_state has an error of about {error:.1e}, for tol = {tol:g}"
        if not is_capped and rank != run.stats["max_rank"]:
            raise ConvergenceError(f"{': '.join([summary, *remarks])}. Raise tol above that error")
        warn(f"{summary}: rank = {rank} is too low")
    state = state.without_charges() if one.charges is None else state
    state = data_of(state).as_hermitian().tensor()
    return ThermalState(state=state, log_z=log_z)


def _cooled(
    one: TreeOperator, means: "_Means", beta: float, tol: float, rank: int | None
) -> tuple[Any, float]:
    """Return a run towards `beta`, and how much its values may still change if it ends earlier.

    A step costs more the longer it is, even if the state stands still. So a cold state is tried at
    ever lower temperatures, until what is left to happen fits into `tol`. Each try starts from the
    identity, since a run that goes on keeps its short steps.
    """
    coldness = beta * means.coupling / _COLD
    t = beta / coldness if coldness > _COOLING else beta
    method: FixedStep | None = Splitting() if coldness > 1 else None
    accuracy = tol if t == beta else math.sqrt(tol)  # the first try only looks for the gap
    while True:
        times = np.unique(np.linspace(0, t, _TEMPERATURES))
        observer = functools.partial(means.of_root, left=beta - t)
        try:
            run: Any = evolve(
                Linear(-0.5 * means.centred),
                one,
                times,
                method=Converged(accuracy, method=method, rank=rank),
                observe={"means": Unnormalised(observer)},
                normalize=True,
            )
        except UnstableStep:
            if not isinstance(method, Splitting):
                raise
            method = BUG(order=2)
            continue
        if t == beta:
            return run, 0.0
        # A small gap shows as a slow drift, so the last change counts for all the time that is
        # left. The last value bounds what is of second order in that time.
        before, last = run.observed["means"][-2:]
        drift = abs(last - before)[means.ON_SITES].max() / (t - times[-2])
        rest, was_rough, accuracy = drift * (beta - t) + last[-1].real, accuracy != tol, tol
        if rest <= _REST * tol:
            if was_rough:
                continue
            return run, float(rest)
        variances = [*map(means.variance, run.observed["means"], beta - times)]
        excess = max(rest, variances[-1] * (beta - t) ** 2) / (_REST * tol)
        t *= _further_cooling(variances, excess)
        t = beta if 2 * t > beta else t  # so near the end, a try would save less than it risks
        # Backward substeps limit the step of `Splitting`, however slow the state; `BUG` has none.
        if t > _STIFF_STEPS * max(earlier["dt"] for earlier in run.stats["runs"]):
            method = BUG(order=2)


def _further_cooling(variances: list[float], excess: float) -> float:
    """Guess the factor on the time after which the last of evenly spaced `variances` is negligible.

    They die out at the rate of the gap, until they meet the noise of the truncation. A wrong guess
    costs time, but no accuracy.
    """
    pairs = itertools.pairwise(variances[-3:])
    decays = [math.log(early / late) for early, late in pairs if 0 < late < early]
    if not decays:
        return _COOLING
    intervals = math.log(_MARGIN * excess) / max(decays)
    return min(1 + intervals / (len(variances) - 1), _COOLING**2)


def _in_blocks(x: TreeOperator, h: TreeOperator) -> TreeOperator:
    """Return `x` with the charges that it shares with `h`, if its ranks repay them."""
    data = data_of(x)
    if x.charges is not None or not repays_charges(data, [data.max_rank] * len(data.tree)):
        return x
    found: Any = with_found_charges(InitialValueProblem(Linear(h), x))
    return x if found is None else found


class _Means:
    """The numbers to which `tol` refers. `centred` is h without its mean eigenvalue `middle`."""

    # The values of `of_root` that are means on sites and pairs.
    ON_SITES = slice(2, -2)

    def __init__(self, h: TreeOperator, tol: float) -> None:
        self._tol = tol
        tree, random = data_of(h).tree, np.random.default_rng(0)
        self.middle, width = moments.whole_spectrum(h)
        self.centred, self._count = h - self.middle * identity_like(h), len(tree.sites)
        noise = math.exp(norms.log_noise(data_of(h)))
        self.coupling = width / math.sqrt(self._count)
        self._unit = max(self.coupling * self._count, noise / tol) or 1.0
        # The rounding error of a variance in that unit, over `tol`. No cold demands less than it.
        self._least_variance = noise / self._unit / tol
        # One random matrix stands for all on its site, whose number is the square of its size.
        self._probes = {
            node: _of_norm_one(random.standard_normal((tree.sizes[node],) * 2))
            for node in (tree.sites[0], tree.sites[self._count // 2])
        }

    def between(self, x: TreeData, y: TreeData, beta: float) -> np.ndarray:
        """Return the energy, the specific heat, and the means on sites and pairs of ``y @ x.H``."""
        return self._with_variance(x, y, beta)[0]

    def _with_variance(self, x: TreeData, y: TreeData, beta: float) -> tuple[np.ndarray, float]:
        x, h = moments.dual(x, y), self.centred / self._unit
        energy, weight = moments.mean(x, h, y), (beta * self._unit) ** 2 / self._count
        variance = moments.mean_square(x, h, y) - energy**2
        heat = variance * weight / max(1, weight * self._least_variance)
        matrices = [*transition_matrices(x, y, {}).values()]
        for node, probe in self._probes.items():
            cores = list(y.dense.cores)
            cores[node] = (probe @ cores[node].reshape(len(probe), -1)).reshape(cores[node].shape)
            matrices += transition_matrices(x.dense, TreeData(y.kind, y.tree, cores), {}).values()
        return np.hstack([energy, heat, *map(np.ravel, matrices)]), variance

    def of_root(self, t: float, x: TreeOperator, log_factor: float, left: float) -> np.ndarray:
        """Return the same for ``x @ x.H``, the logarithm of its trace per site, and a bound.

        The bound is ``left**2 * variance / 2``, on the second order of cooling by `left` more.
        Above `tol` it grows only as a logarithm: runs must then agree on its size and not on its
        digits, which tells a true variance from that of their truncation.
        """
        root = data_of(_in_blocks(x, self.centred))
        values, variance = self._with_variance(root, root, t)
        weight = (left * self._unit) ** 2
        # Below the rounding errors of the variance, two levels may still be apart; one cannot.
        if abs((x / x.norm()).trace()) < _PURE:
            bound = abs(variance) * weight / max(1, weight * self._least_variance)
        else:
            bound = weight * max(abs(variance), ROUNDING)
        log_z = 2 * (log_factor + x.log_norm())
        damped = self._tol * math.log1p(bound / self._tol) / 2
        return np.append(values, [log_z / self._count, damped])

    def variance(self, values: np.ndarray, left: float) -> float:
        """Return the variance behind the bound in these `values`, or less if it is mere noise."""
        return self._tol * math.expm1(2 * values[-1].real / self._tol) / left**2


def _of_norm_one(matrix: np.ndarray) -> np.ndarray:
    return matrix / np.linalg.norm(matrix, 2)


def _squared(
    x: TreeOperator, means: _Means, beta: float, tol: float, rank: int | None
) -> tuple[Any, float, bool]:
    """Return ``x @ x.H`` with trace 1, the change of its `means`, and if `rank` has limited it."""
    root, one = data_of(x), moments.identity_for(x, data_of(x))
    exact = means.between(root, root, beta)
    # A weight that is cut off moves the specific heat by its squared energy over temperature.
    cutoff = max(_CUTOFF * tol / max(1, beta * means.coupling) ** 2, ROUNDING)
    limit = root.rounded(None, cutoff / _CUTOFF).max_rank
    while True:
        x = root.from_canonical(root.rounded(None, cutoff / _CUTOFF))
        square = root.from_canonical(applied(data_of(x.H), data_of(x), limit, cutoff)[0])
        rho = _hermitian_part(square)
        error = float(abs(means.between(one, data_of(rho), beta) - exact).max())
        is_full = data_of(square).max_rank == limit
        if error <= tol or (limit == rank if is_full else cutoff == ROUNDING):
            return rho / rho.trace().real, error, is_full and limit == rank
        if is_full:
            limit = min(math.ceil(_GROWTH * limit), rank or UNLIMITED)
        else:
            cutoff = max(_CUTOFF * cutoff, ROUNDING)


def _hermitian_part(a: TreeOperator) -> TreeOperator:
    """Return ``a + a.H`` at no more than the ranks of `a`, and Hermitian but for rounding errors.

    The adjoint maps a singular vector to one of equal value, so a cut between equal values would
    break the symmetry. Each bond is therefore cut at a gap.
    """
    data = data_of(a + a.H)
    tree, frame = data.tree, data.frame()
    for cut in truncation(tree):
        frame.reach(cut.node, None)
        edge = tree.edge(cut.node, cut.towards)
        values = np.append(singular_values(unfold(frame.centre, tree.axis(*edge))), 0.0)
        values = values[: data_of(a).stored[max(edge)].shape[1] + 1]
        gaps = np.flatnonzero(values[1:] < (1 - _GAP) * values[:-1])
        frame.apply(cut, int(gaps.max(initial=0)) + 1)
    return data.from_canonical(frame.snapshot())
