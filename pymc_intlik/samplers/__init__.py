"""The ABC samplers.

A constant marked "tuned" was chosen on `benchmarks/problems.py`, for the fewest simulations per effective draw.
"""
