"""Integrated likelihood curves for one quantity, from a PyMC model or only a simulator."""

import lazy_loader

# The public names are listed in __init__.pyi. Loading them on first use spares every worker
# process the seconds that importing PyMC takes.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.3.0"
