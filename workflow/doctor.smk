# The job of `dstorm doctor --profile`. Its rule is called train, so that a profile's settings apply.

import sys

from dstorm.cli.doctor.run_checks import RANKS
from dstorm.jobs.snakemake.resources import of_one_run
from dstorm.training.run_options import Execution


rule train:
    output:
        notes="job.jsonl",
        done="job.done",
    log:
        "train.log",
    threads: RANKS
    resources:
        **of_one_run(Execution(ranks=RANKS, minutes=10), workflow),
    params:
        python=sys.executable,
    shell:
        "{params.python:q} -Pm dstorm.cli.doctor launch {output.notes} {resources.launcher:q} &> {log}"
