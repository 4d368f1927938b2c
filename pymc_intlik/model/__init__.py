"""A PyMC model in, batched NumPy callables out."""
