"""Snakemake as `dstorm run` starts it: `python -m snakemake`, with fewer garbage collections.

By default they take a good part of its imports and its planning.
"""

import gc
import runpy

gc.set_threshold(200_000)
try:
    runpy.run_module("snakemake", run_name="__main__", alter_sys=True)
finally:
    gc.freeze()  # which spares Python's last collections
