"""`python -m dstorm.cli.doctor`: `examine NOTES RANKS`, or in a job `launch NOTES LAUNCHER`."""

import sys
from pathlib import Path

from dstorm.base.process import limit_threads, run_and_exit


def main(task: str, notes: Path, how: str) -> None:
    limit_threads(1)
    if task == "launch":
        from dstorm.cli.doctor import findings, run_checks
        from dstorm.jobs.processes.cluster_job import Allocation

        findings.append(notes, *run_checks.on_ranks(notes.parent, Allocation().completed(how, 1)))
    else:
        from dstorm.cli.doctor.checks import examine
        from dstorm.network.transport.world import join

        examine(world := join(int(how)), notes)
        if world.rank:
            return
    notes.with_suffix(".done").touch()


run_and_exit(lambda: main(sys.argv[1], Path(sys.argv[2]).absolute(), sys.argv[3]))
