"""Runs on a cluster: what they ask for, how they share a job, and what happens inside one."""
