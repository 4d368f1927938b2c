"""Approximate Bayesian computation: the likelihood as the chance that a simulation matches the data.

A constant marked "tuned" was chosen on `benchmarks/problems.py`, for the fewest simulations per effective draw.
"""
