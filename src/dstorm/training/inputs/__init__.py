"""Turning the data and weights that a run is given into tensors."""
