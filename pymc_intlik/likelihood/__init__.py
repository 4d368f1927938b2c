"""From draws to a likelihood curve."""
