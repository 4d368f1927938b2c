"""The g-and-k study."""
