"""Baths and leads: from a spectral density to modes, their levels and their tree."""
