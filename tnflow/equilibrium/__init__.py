"""Thermal states, and the correlation functions of stationary states."""
