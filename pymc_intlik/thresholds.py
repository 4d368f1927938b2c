"""Thresholds."""

NOTICEABLE = 0.1  # of the interval's width, at which a nominal 95% interval covers 97%
