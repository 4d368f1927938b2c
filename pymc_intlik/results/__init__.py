"""The curves and surfaces that users receive."""
