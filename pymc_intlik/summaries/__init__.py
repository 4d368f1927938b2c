"""Regressions of parameters on summaries: learned summaries, and the adjustment."""
