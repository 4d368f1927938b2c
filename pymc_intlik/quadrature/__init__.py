"""The integral of a known density over the nuisance parameters, at fixed values of the quantity."""
