"""Conserved charges (quantum numbers): how they are stated, found and given to a tensor."""
