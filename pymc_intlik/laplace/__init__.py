"""Integrates the random effects out at fixed values of the other parameters."""
