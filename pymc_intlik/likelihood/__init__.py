"""The entry points: a curve from a trace, and a curve from a model."""
