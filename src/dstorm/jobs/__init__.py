"""A study as jobs: their plan, what the rules ask, and what each runs, in a new process."""
