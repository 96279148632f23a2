"""Equations, methods and runs; projection, retraction and spectra."""
