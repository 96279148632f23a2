"""Tensors with named indices, networks of them, and their contraction."""

from tnflow.network.network import Network
from tnflow.network.tensor import Tensor

__all__ = ["Network", "Tensor"]
