"""Inverses, ground states and linear systems."""
