"""What the jobs of each stage do, from preparing data to collecting the curves."""
