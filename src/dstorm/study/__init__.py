"""The study file: reading it, checking it, its grids and the tuning choice."""
