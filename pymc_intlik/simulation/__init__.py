"""What every run of a simulator shares: options, batches, budgets, checkpoints, the table of results and reports."""
