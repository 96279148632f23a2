"""A network of named tensors on any graph: composition, contraction and rewrites."""

import itertools
import reprlib
from collections.abc import Callable, Hashable, Iterable, Mapping
from concurrent.futures import Executor
from types import MappingProxyType
from typing import Any

import networkx as nx
from numpy.typing import ArrayLike

from tnflow.arrays.factor import qr
from tnflow.arrays.truncation import Truncator
from tnflow.network import labels
from tnflow.network.contraction import Contraction
from tnflow.network.paths import Optimizer
from tnflow.network.plan import Plan
from tnflow.network.rewriting import History, OpenDraft
from tnflow.network.tensor import Tensor, as_labels, as_tensor
from tnflow.runtime.checks import as_positive, as_rank

# Methods that need a later subpackage, which enters them here: `tnflow.drawing` adds "draw".
HOOKS: dict[str, Callable[..., Any]] = {}


class Network:
    """Named tensors, joined wherever they have an index in common.

    An index that occurs once is open. Every other index is summed: a bond between two tensors,
    a trace within one, or an index on three or more. Loops are allowed.

    `rewrite`, `split`, `merge`, `replace` and `rename` work in place, and change nothing if they
    fail.

    Parameters
    ----------
    tensors : mapping or Network
        ``{name: Tensor}`` with any hashable names, or a network to take the tensors from.

    Examples
    --------
    >>> net = Network({"a": Tensor([[1, 2], [3, 4]], "ij"), "x": Tensor([1, 1], "j")})
    >>> net.contract().data
    array([3., 7.])
    """

    # Subclasses may override `tensors` and skip __init__, so all else derives from that property.
    _history = History()
    _analysed: Contraction | None = None
    # Without this, Python would iterate by trying net[0], net[1], ...
    __iter__ = None

    def __init__(self, tensors: "Mapping[Any, Tensor] | Network") -> None:
        if isinstance(tensors, Network):
            self._commit(tensors.tensors, tensors._history)
        else:
            self._commit(tensors, History())

    @property
    def tensors(self) -> Mapping[Hashable, Tensor]:
        """A read-only mapping from the name of each node to its tensor."""
        return MappingProxyType(self._tensors)

    @property
    def open_indices(self) -> tuple[Hashable, ...]:
        """The indices that occur exactly once, in order of appearance."""
        return self._contraction.open_indices

    @property
    def graph(self) -> nx.Graph:
        """A new networkx graph of the nodes; changing it does not change the network.

        Each node has its ``"tensor"``, and each edge the tuple of ``"indices"`` that its ends
        share. A trace is a self-loop, and an index on several nodes links each pair of them.
        """
        graph = nx.Graph()
        graph.add_nodes_from((name, {"tensor": tensor}) for name, tensor in self.tensors.items())
        for index, nodes in labels.carriers(self.tensors).items():
            for a, b in itertools.combinations(nodes, 2):
                shared = graph.edges[a, b]["indices"] if graph.has_edge(a, b) else ()
                if index not in shared:
                    graph.add_edge(a, b, indices=(*shared, index))
        return graph

    def __getitem__(self, name: Any) -> Any:
        """Return the tensor of the node `name`."""
        return self.tensors[name]

    def __or__(self, other: "Network") -> "Network":
        """Return both networks as one, joined along the open indices that they have in common.

        An inner index or a node name that would clash becomes ``(label, 1)``, or ``(label, 2)``
        if that is taken, and so on.
        """
        if not isinstance(other, Network):
            return NotImplemented
        return Network(labels.joined(self.tensors, other.tensors))

    def contract(
        self,
        output: Iterable[Hashable] | None = None,
        *,
        optimize: Optimizer = "auto",
        memory_limit: float | None = None,
        executor: Executor | None = None,
    ) -> Tensor:
        """Sum over all indices that are not in `output`, at the cost that `plan` reports.

        Parameters
        ----------
        output : sequence of hashable, optional
            The indices of the result, `open_indices` by default. It must have every open index,
            and may have inner ones, which are then not summed.
        optimize : str, optimizer or list of tuple, optional
            The name of an opt_einsum optimizer, an optimizer object (cotengra's too), or a path.
            An object searches on every call; the plans of names and paths are cached.
        memory_limit : float, optional
            Bytes of arrays that one process or task may hold beside the network's tensors.
            Indices are sliced until the contraction fits.
        executor : concurrent.futures.Executor, optional
            Where to compute the slices. The order of summation is fixed.

        Returns
        -------
        Tensor

        Raises
        ------
        ValueError
            If the contraction cannot fit in memory, or in `memory_limit`.
        ConvergenceError
            If the result is too large for a float. Partial products may be of any magnitude.
        """
        return self._contraction.run(self._output(output), optimize, memory_limit, executor)

    def plan(
        self,
        output: Iterable[Hashable] | None = None,
        *,
        optimize: Optimizer = "auto",
        memory_limit: float | None = None,
    ) -> Plan:
        """Return what `contract` would do with these arguments, without doing it.

        Returns
        -------
        Plan
            Printable, with the attributes ``path``, ``flops``, ``peak_bytes`` and ``slices``.
        """
        return self._contraction.plan(self._output(output), optimize, memory_limit)

    def rewrite(
        self, rewrites: Iterable[Any], *, rank: int | None = None, cutoff: float = 0.0
    ) -> float:
        """Apply a list of `Split`, `Absorb`, `Merge`, `Truncate` and `Gates`, in place.

        ``Split(a, b)`` leaves the new node ``Bond(a, b)``, and ``Merge(a, b)`` the node
        ``Pair(a, b)``. A network without loops behaves as in a schedule: a rewrite that names
        another node first carries the centre there by QR factorisations, and before a `Truncate`
        all other tensors become isometries, so that it keeps the best approximation. With loops,
        a rewrite changes only the nodes that it names.

        Parameters
        ----------
        rewrites : iterable of rewrites
            Such as ``[Split("a", "b"), Absorb(Bond("a", "b"), "b")]``.
        rank : int, optional
            The largest bond that `Truncate` or a gate leaves.
        cutoff : float
            The relative error that each of them may make in the tensor that it factorises.

        Returns
        -------
        float
            The root of the summed squares of those errors.
        """
        draft = OpenDraft(self.tensors, self._history)
        error = draft.apply_all(rewrites, rank, cutoff)
        self._commit(*draft.finished())
        return error

    def split(
        self,
        node: Hashable,
        indices: Iterable[Hashable],
        *,
        into: Iterable[Hashable],
        bond: Hashable = None,
        rank: int | None = None,
        tol: float | None = None,
    ) -> float:
        """Factorise a node in place: by QR, or by truncated SVD if `rank` or `tol` is given.

        Parameters
        ----------
        node : hashable
            The node to split.
        indices : sequence of hashable
            The indices that go to the first factor, which is an isometry onto the new bond.
        into : pair of hashable
            The names of the two factors.
        bond : hashable, optional
            The label of the new bond; by default an unused ``("bond", k)``.
        rank : int, optional
            The largest size of the bond.
        tol : float, optional
            The relative error that the truncation may cause in this node's tensor.

        Returns
        -------
        float
            The relative error made in this node's tensor.
        """
        present, names = self._node(node).indices, as_labels(into, "into")
        if len(names) != 2 or names[0] == names[1]:
            raise ValueError(f"into must be two different names, not {into!r}")
        if bond is not None and bond in labels.carriers(self.tensors):
            raise ValueError(f"the index {bond!r} is in use; choose another label for bond")
        indices = as_labels(indices, "indices")
        for index in indices:
            if index not in present or indices.count(index) > 1:
                raise ValueError(
                    f"cannot split off {index!r}: indices must be distinct ones of {present}"
                )
        rows = [axis for index in indices for axis, label in enumerate(present) if label == index]
        columns = [axis for axis in range(len(present)) if axis not in rows]
        cutoff = 0.0 if tol is None else as_positive(tol, "tol", or_zero=True)
        truncator = Truncator(as_rank(rank), cutoff)
        factorise = qr if rank is None and tol is None else truncator
        draft = OpenDraft(self.tensors, self._history)
        bond = draft.new_label() if bond is None else bond
        draft.divide(node, names, rows, columns, bond, factorise, (len(rows), 0))
        self._commit(*draft.finished(*((name, node) for name in names)))
        return truncator.error

    def merge(self, *nodes: Hashable, into: Hashable = None) -> None:
        """Contract some nodes into one, in place.

        Parameters
        ----------
        *nodes : hashable
            The nodes to merge. Indices that are open or that other nodes carry are kept.
        into : hashable, optional
            The name of the new node; by default the first of `nodes`.
        """
        parts = {name: self._node(name) for name in nodes}
        if not nodes or len(parts) < len(nodes):
            raise ValueError(f"merge needs the names of distinct nodes, not {nodes}")
        name = nodes[0] if into is None else into
        first = next(node for node in self.tensors if node in parts)
        draft = OpenDraft(self.tensors, self._history)
        draft.join(nodes, name)
        self._commit(*draft.finished((name, first)))

    def replace(self, node: Hashable, tensor: Tensor | ArrayLike) -> None:
        """Give a node another tensor, in place.

        Parameters
        ----------
        node : hashable
            The node to change.
        tensor : Tensor or array_like
            An array keeps the indices of the node; a `Tensor` brings its own.
        """
        indices = self._node(node).indices
        new = tensor if isinstance(tensor, Tensor) else Tensor(tensor, indices)
        self._commit({**self.tensors, node: new}, self._history)

    def rename(
        self, indices: Mapping[Any, Any] | None = None, *, nodes: Mapping[Any, Any] | None = None
    ) -> None:
        """Change labels in place, all at once, so that they can also be swapped.

        Parameters
        ----------
        indices, nodes : mapping, optional
            ``{old: new}``. Two indices, or two nodes, cannot end with the same label.
        """
        indices = labels.checked_renaming(indices, labels.carriers(self.tensors), "index")
        nodes = labels.checked_renaming(nodes, self.tensors, "node")
        self._commit(
            labels.relabelled(self.tensors, indices, nodes), self._history.relabelled(indices)
        )

    def copy(self) -> "Network":
        """Return a network to rewrite independently. Tensors are immutable, so none is copied."""
        return Network(self)

    def conj(self) -> "Network":
        """Return the complex conjugate, with the same names and indices."""
        return Network({n: as_tensor(t.data.conj(), t.indices) for n, t in self.tensors.items()})

    def draw(self, ax: Any = None) -> Any:
        """Draw the network with matplotlib, on the axes `ax` or on new ones, and return them."""
        return HOOKS["draw"](self, ax)

    def __getstate__(self) -> dict[str, Any]:
        # The cached contraction holds the arrays without their Tensors, which keep them read-only.
        return {key: value for key, value in vars(self).items() if key != "_analysed"}

    def __repr__(self) -> str:
        count = len(self.tensors)
        return (
            f"<Network of {count} tensor{'s' * (count != 1)}, "
            f"open indices {reprlib.repr(self.open_indices)}>"
        )

    @property
    def _contraction(self) -> Contraction:
        tensors = self.tensors
        if self._analysed is None or tensors != self._analysed.tensors:
            self._analysed = Contraction(tensors)
        return self._analysed

    def _output(self, output: Iterable[Hashable] | None) -> tuple[Hashable, ...]:
        if output is None:
            return tuple(self.open_indices)
        return self._contraction.checked_output(output)

    def _node(self, name: Hashable) -> Tensor:
        if not isinstance(name, Hashable) or name not in self.tensors:
            known = reprlib.repr(list(self.tensors))
            raise ValueError(f"the network has no node {name!r}; its nodes are {known}")
        return self.tensors[name]

    def _commit(self, tensors: Mapping[Any, Tensor], history: History) -> None:
        self._tensors, self._history, self._analysed = labels.checked(tensors), history, None
