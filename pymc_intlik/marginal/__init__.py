"""The prior of the quantity of interest, which a curve divides by."""
