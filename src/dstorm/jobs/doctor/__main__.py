"""`python -m dstorm.jobs.doctor`: `examine NOTES RANKS`, or in a job `launch NOTES LAUNCHER`."""

import sys
from pathlib import Path

from dstorm.base.process import limit_threads, run_and_exit


def main(task: str, notes: Path, how: str) -> None:
    limit_threads(1)
    if task == "launch":
        from dstorm.jobs.cluster.submitted import Allocation
        from dstorm.jobs.doctor import findings, visit

        findings.append(notes, *visit.on_ranks(notes.parent, Allocation().completed(how, 1)))
    else:
        from dstorm.jobs.doctor.examination import examine
        from dstorm.network.world import join

        examine(world := join(int(how)), notes)
        if world.rank:
            return
    notes.with_suffix(".done").touch()


run_and_exit(lambda: main(sys.argv[1], Path(sys.argv[2]).absolute(), sys.argv[3]))
