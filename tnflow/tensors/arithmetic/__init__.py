"""Sums, products and roundings of states and operators, and gates on them."""
