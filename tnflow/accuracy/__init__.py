"""The series of runs behind `Converged`, and its rule."""
