"""A PyTensor graph as NumPy calls on whole batches of draws; knows nothing of PyMC or ABC."""
