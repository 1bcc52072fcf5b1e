"""The ranks of a run, and the rows that they exchange."""
