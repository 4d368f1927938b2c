"""The estimators for one quantity."""
