"""Tensors on trees and chains, and the sparse and lazy tensors that act on them."""
