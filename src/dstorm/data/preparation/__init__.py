"""Turning a table as it was read into arrays to train on."""
