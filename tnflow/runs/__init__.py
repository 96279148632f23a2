"""A run through the output times: its plan, its observables and its solution."""
