"""Moving rows between the ranks of a run."""
