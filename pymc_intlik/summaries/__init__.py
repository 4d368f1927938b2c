"""Learned summaries, regression adjustment and the misfit check."""
