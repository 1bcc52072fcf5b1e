"""`train_one.py STUDY OUT` does what `dstorm train` does, for `warm.py` to run."""

import logging
import sys
from pathlib import Path

from dstorm.jobs.single_run import train_one

logging.getLogger("dstorm").addHandler(logging.StreamHandler())
logging.getLogger("dstorm").setLevel(logging.INFO)
study, out = map(Path, sys.argv[1:])
train_one(study, "e", "storm", 0, out, None)
