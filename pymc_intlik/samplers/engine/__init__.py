"""What every sampler runs on: batches, budgets, checkpoints, warnings and the trace."""
