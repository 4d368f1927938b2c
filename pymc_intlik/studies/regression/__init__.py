"""The semiparametric regression of the reef survey."""
