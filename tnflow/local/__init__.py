"""Solvers on flat vectors: Krylov, rational, separable, Runge-Kutta and iterations."""
