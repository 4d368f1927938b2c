"""How often the intervals cover, on data simulated from the model."""
