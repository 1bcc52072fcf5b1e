"""Turning a study into jobs, each with a folder that is named by its settings."""
