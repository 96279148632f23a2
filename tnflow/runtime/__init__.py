"""The surroundings of a computation: threads, forks, memory, checks of input, optional imports."""
