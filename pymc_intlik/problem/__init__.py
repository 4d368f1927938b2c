"""A model once it has been read: plain NumPy, so that a worker can run it without loading PyMC."""
