"""The processes that `dstorm doctor` starts. Each writes its findings to a file, and marks it done.

`python -m dstorm.cli.doctor examine FINDINGS RANKS` makes the checks, as one of so many ranks.
`python -m dstorm.cli.doctor launch FINDINGS LAUNCHER` starts such ranks inside a cluster job.
"""

import sys
from pathlib import Path

from dstorm.base.process import limit_threads, run_and_exit


def examine(findings_file: Path, ranks: str) -> None:
    from dstorm.cli.doctor import checks
    from dstorm.network.transport.world import join

    world = join(int(ranks))
    checks.examine(world, findings_file)
    if world.rank == 0:
        findings_file.with_suffix(".done").touch()


def launch(findings_file: Path, launcher: str) -> None:
    from dstorm.cli.doctor import findings, run_checks
    from dstorm.jobs.processes.cluster_job import Allocation

    launcher = Allocation().full_launcher(launcher, threads=1)
    findings.append(findings_file, *run_checks.on_ranks(findings_file.parent, launcher))
    findings_file.with_suffix(".done").touch()


limit_threads(1)
command = launch if sys.argv[1] == "launch" else examine
run_and_exit(lambda: command(Path(sys.argv[2]).absolute(), sys.argv[3]))
