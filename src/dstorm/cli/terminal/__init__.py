"""What the commands show of a study: its plan, its runs while they go, and their state."""
