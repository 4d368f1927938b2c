"""A run of the emulator: its budget, its checks, and what its trace keeps."""
