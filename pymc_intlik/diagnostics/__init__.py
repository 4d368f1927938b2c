"""Checks that a user asks for: a pilot run, a comparison of tolerances, and coverage."""
