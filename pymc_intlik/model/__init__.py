"""The only code that reads or builds PyMC graphs."""
