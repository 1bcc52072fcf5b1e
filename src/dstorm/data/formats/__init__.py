"""One reader for each file format. `registry.py` lists them, and says how to add one."""
