"""Neyman's construction: simulates the law of the likelihood ratio along the curve, and inverts it.

At each value of the quantity the other parameters are drawn from their posterior given that value, and random effects
afresh. The test is valid whatever its statistic, provided that the observed and the simulated data get the same one.
So a statistic that only approximates the likelihood ratio, and is cheap for many data sets, costs no coverage.
Nor does any clip or floor inside a statistic: at worst it widens the interval, which `null_roots` checks.
"""
