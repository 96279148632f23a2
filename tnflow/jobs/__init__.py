"""What is a few calls of `evolve`, and the spectra of their results."""
