"""Integrates a known density over the nuisance parameters, at fixed values of the quantity."""
