"""The quantum jumps of a Lindblad equation, as random kicks in a Schrodinger equation.

Each jump L is *proposed* at the times of a Poisson process, whose rate is the largest that L can
have. A proposal is accepted with the probability that gives L its rate in the present state
(thinning; Lewis and Shedler, 1979). So all times are known beforehand, and are exact at any step.
"""

import copy
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tnflow.equations.flows import Span
from tnflow.equations.hierarchy import Hierarchy
from tnflow.equations.jumps import Jump
from tnflow.equations.kicks import Kicks
from tnflow.equations.kinds import Equation, Schrodinger
from tnflow.equations.lindblad import Heisenberg, Lindblad
from tnflow.runtime.checks import as_array
from tnflow.tensors.arithmetic.application import after_gates
from tnflow.tensors.arithmetic.circuits import kraus_matrices
from tnflow.tensors.base import data_of
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure import norms
from tnflow.tensors.operator import TreeOperator, identity_like, operator_from_terms
from tnflow.tensors.tree import Tree

# The samples of a rate, among which its largest value is sought, and the room above that.
_SAMPLES, _HEADROOM = 10_007, 1.25
# Of an operator only a lower bound on the norm is known, and its square gets this room.
_OPERATOR_HEADROOM = 4.0
# The times at which a driven Hamiltonian is checked, as parts of the run.
_MOMENTS = 0.11, 0.38, 0.62, 0.93
# More proposals than this in a trajectory would take days.
_MOST_PROPOSALS = 1e6


class Choice:
    """A kick that is one of some `options`, each as likely as the squared norm that it leaves.

    That is divided by `bound`; with the remaining probability nothing happens. `draw` is uniform.

    Attributes
    ----------
    made : int or None
        The choice, once it is fixed.
    is_open : bool
        Whether it is made anew for each state, and so never fixed.
    """

    def __init__(self, options: Sequence[Any], bound: float, draw: float, is_open: bool) -> None:
        self._options, self._bound, self._draw = options, bound, draw
        self.made: int | None = None
        self.is_open = is_open

    def __call__(self, x: TreeData, rank: int | None, cutoff: float) -> tuple[TreeData, float]:
        """Return the state after the kick, and its relative error."""
        total = 0.0
        for number, gates in enumerate(self._options):
            if self.made in (None, number):
                y, error = after_gates(x, gates, rank, cutoff)
                total += math.exp(2 * (y.log_norm - x.log_norm)) / self._bound
                if total > 1.01:
                    raise ValueError(
                        "a jump is likelier than the estimate of its norm allows; give it as "
                        "{site: matrix}, or use tn.evolve"
                    )
                if self.made == number or self._draw < total:
                    self.made = None if self.is_open else number
                    return y, error
        self.made = None if self.is_open else len(self._options)
        return x, 0.0


class Unravelling:
    """The trajectories of a Lindblad `equation` over `span`.

    Attributes
    ----------
    between_jumps : Schrodinger
        The equation with the effective Hamiltonian.
    rates : ndarray
        Samples of those that depend on time.
    """

    def __init__(self, equation: Equation, span: Span) -> None:
        if not isinstance(equation, Lindblad) or isinstance(equation, Heisenberg | Hierarchy):
            raise TypeError(
                f"equation must be tn.Lindblad(h, jumps), not {type(equation).__name__}"
            )
        if span[1] < span[0]:
            raise ValueError("quantum jumps go forward in time, so times must increase")
        self._span, tree, h = span, equation._tree, equation._hamiltonian
        _require_hermitian(h, span)
        self._channels = {t: _channels(t, lists) for t, lists in equation._kicks.items()}
        self._jumps = [_Proposals(tree, jump, span) for jump in equation._jumps]
        self.rates = np.concatenate([[], *(jump.samples[::100] for jump in self._jumps)])
        if sum(jump.expected for jump in self._jumps) > _MOST_PROPOSALS:
            raise ValueError("the rates are so high that a trajectory has millions of jumps")
        parts = [(data_of(a).informed_by(tree).tensor(), f or 1) for a, f in h]
        decays = [jump for jump in self._jumps if jump.decay is not None]
        constant = [jump for jump in decays if type(jump.decay) is dict and not callable(jump.rate)]
        terms = [(-0.5j * jump.rate, jump.decay) for jump in constant]
        parts += [(operator_from_terms(tree, terms), 1)] if terms else []
        for jump in (jump for jump in decays if jump not in constant):
            is_product = type(jump.decay) is dict
            decay = operator_from_terms(tree, [(1, jump.decay)]) if is_product else jump.decay
            parts.append((-0.5j * decay, jump.rate))
        self.between_jumps = Schrodinger(parts)

    def require_fit(self, y0: TreeData) -> None:
        """Refuse jumps and kicks that do not fit the sites or the charges of a start."""
        product = data_of(y0.from_canonical(y0.rounded(1, 0.0)))
        kicked = itertools.chain(*itertools.chain(*self._channels.values()))
        for gates in *(jump.gates for jump in self._jumps), *kicked:
            after_gates(product, gates, 1, 0.0)

    def drawn(self, random: np.random.Generator, is_open: bool = False) -> Schrodinger:
        """Return the equation of one trajectory. Unless `is_open`, its choices stay as made."""
        kicks: Kicks = {
            t: [Choice(options, 1.0, random.random(), is_open) for options in channels]
            for t, channels in self._channels.items()
        }
        for jump in self._jumps:
            for t in jump.times(random):
                kicks.setdefault(t, []).append(
                    Choice([jump.gates], jump.bound, random.random(), is_open)
                )
        equation = copy.copy(self.between_jumps)
        equation._kicks = kicks
        return equation


class _Proposals:
    """A jump L as `gates`, a `bound` on its squared norm, and ``L^H L`` unless that is constant."""

    def __init__(self, tree: Tree, jump: Jump, span: Span) -> None:
        self.rate, self._span, action = jump.rate, span, jump.action
        self.gates: Any
        self.decay: Any
        if isinstance(action, TreeOperator):
            self.gates, self.decay = action, action.H @ action
            self.bound = _OPERATOR_HEADROOM * norms.size(data_of(self.decay))
        else:  # the strings are among the factors
            factors = {tree.names[k]: np.asarray(as_array(m, "a jump")) for k, m in action.items()}
            self.gates = [(matrix, [site]) for site, matrix in factors.items()]
            self.decay = {site: matrix.conj().T @ matrix for site, matrix in factors.items()}
            self.bound = math.prod(float(np.linalg.norm(m, 2)) for m in self.decay.values())
            if all(np.array_equal(m, m[0, 0] * np.eye(len(m))) for m in self.decay.values()):
                self.decay = None
        times = np.linspace(*span, _SAMPLES * callable(self.rate)).tolist()
        self.samples = np.array([self._rate(t) for t in times])
        self._largest = _HEADROOM * self.samples.max() if times else self.rate
        self.expected = self._largest * self.bound * (span[1] - span[0])

    def times(self, random: np.random.Generator) -> list[float]:
        """Draw the times at which the jump is proposed."""
        times = random.uniform(*self._span, random.poisson(self.expected)).tolist()
        if not callable(self.rate):
            return times
        return [t for t in times if self._largest * random.random() < self._rate(t)]

    def _rate(self, t: float) -> float:
        if (rate := self.rate(t)) < 0:
            raise ValueError(
                f"a rate is negative at t = {t:g}, which no jumps can do; use tn.evolve"
            )
        return rate


def _require_hermitian(h: Any, span: Span) -> None:
    times = [span[0] + part * (span[1] - span[0]) for part in _MOMENTS]
    for t in times if any(f for _, f in h) else times[:1]:
        if not norms.is_hermitian(data_of(sum(f(t) * a if f else a for a, f in h))):  # type: ignore[arg-type]
            raise ValueError("h is not Hermitian; write its losses as jumps, or use tn.evolve")


def _channels(t: float, lists: list[Any]) -> list[list[Any]]:
    """Return the kicks at one time as channels, each a list of options for ``apply``."""
    channels: list[list[Any]] = []
    for gates in lists:
        if isinstance(gates, TreeOperator):
            channels.append([gates])
            is_whole = norms.is_within(
                data_of(identity_like(gates)), data_of(gates.H @ gates), 1e-6
            )
        else:
            try:
                pairs = [(given, sites) for given, sites in gates]
            except (TypeError, ValueError):
                raise TypeError(
                    f"the kick at t = {t:g} must be an operator, or a list of pairs (matrix, sites)"
                ) from None
            pairs = [(kraus_matrices(given, "a kick"), sites) for given, sites in pairs]
            channels += [[[(matrix, sites)] for matrix in kraus] for kraus, sites in pairs]
            is_whole = all(
                _keeps_trace([as_array(m, "a kick") for m in kraus]) for kraus, _ in pairs
            )
        if not is_whole:
            raise ValueError(
                f"the kick at t = {t:g} changes the trace, which jumps cannot; use tn.evolve"
            )
    return channels


def _keeps_trace(kraus: list[np.ndarray]) -> bool:
    return np.allclose(sum(k.conj().T @ k for k in kraus), np.eye(len(kraus[0])), atol=1e-6)
