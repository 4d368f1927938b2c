"""A fitted stand-in for the simulator: the law of the summaries given the parameters."""
