"""Arrays of draws in, a table of the log likelihood out; NumPy and SciPy only.

A constant marked "tuned" was chosen on the problems of `benchmarks/accuracy.py`.
"""
