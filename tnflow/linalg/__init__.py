"""Algorithms on plain arrays: factorisations, Krylov, Runge-Kutta and BLAS threads."""
