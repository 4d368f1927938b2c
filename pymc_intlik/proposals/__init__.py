"""Importance proposals: Student-t mixtures, and their fitting to weighted draws.

Their constants decide only the cost of a run, never its target. "Tuned" means on `benchmarks/problems.py`.
"""
