"""Ways to integrate the other parameters out of a likelihood, and so to make a curve."""
