"""Tensors with named indices, networks of them, and their contraction."""
