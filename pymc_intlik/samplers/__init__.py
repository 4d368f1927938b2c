"""The ABC samplers and what they share."""
