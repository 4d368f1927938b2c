"""Reads the simulations that a user brings: finds their columns, and turns their cells into numbers."""
