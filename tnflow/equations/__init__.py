"""Each kind of equation, with what `Evolve` means for it."""
