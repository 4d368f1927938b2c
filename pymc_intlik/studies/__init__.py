"""The four studies of Grazian and Liseo (2014): model builders for your data, and exact references."""

import lazy_loader

# The public names are listed in __init__.pyi. A worker that only needs one simulator loads only its module.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
