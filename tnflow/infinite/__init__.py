"""Infinite chains: one cell of sites that is repeated."""
