"""Graphs and their mixing matrices. They are built before any run, and need no torch.

`kinds.py` lists what a study can name. Each kind builds a `Topology`, which is what a run uses.
"""
