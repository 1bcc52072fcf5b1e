"""The metrics that are recorded during a run."""
