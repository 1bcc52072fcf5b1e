"""Data: where it comes from, how it is read and prepared, and how the agents share it."""
