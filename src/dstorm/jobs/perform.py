"""Doing one job, from its command line to its result."""

import os
import sys
from pathlib import Path

from dstorm.base.process import limit_threads
from dstorm.jobs import records, state
from dstorm.jobs.processes.cluster_job import is_cluster_job
from dstorm.jobs.processes.fork_server.client import FOLDER_VARIABLE
from dstorm.jobs.processes.gpu_slots import claim_gpus
from dstorm.jobs.processes.launch import launch
from dstorm.jobs.processes.shared_job import FROM_INPUT, run_members, taken_from_input


def main(arguments: list[str], forked: bool = False) -> None:
    """Do the job that `STAGE PATH [LAUNCHER [GPUS]]` names. PATH is usually its result file.

    `forked` says that this process is a fork of the fork server.
    """
    stage, name, launcher, gpus = [*arguments, "", ""][:4]
    path = Path(name)
    if stage.startswith("check"):
        from dstorm.jobs.snakemake.request import StudyRequest

        StudyRequest.model_validate_json(path.read_bytes()).check_against_data()
        return
    if stage in ("tables", "figures", "report", "redraw"):
        from dstorm.analysis import draw

        getattr(draw, "redraw" if stage == "redraw" else f"draw_{stage}")(path)
        return
    if name == FROM_INPUT:
        _work_through_input(stage, gpus=int(gpus or 0))
        return
    record = records.load(stage, path.parent)
    if isinstance(record, records.Run | records.RunGroup) and ":" in record.execution.device:
        gpus = "0"  # a claim hides the other GPUs, which would change what `cuda:1` means
    if isinstance(record, records.RunGroup) or (launcher and is_cluster_job()):
        run_members(stage, path, launcher, gpus)
    elif isinstance(record, records.Run):
        threads = record.execution.threads
        if threads > 1 or (record.execution.ranks > 1 and launcher not in ("", "auto")):
            # No forks: libraries size their thread pools when they load, and a site's launcher
            # must own its ranks.
            os.environ.pop(FOLDER_VARIABLE, None)
        limit_threads(threads)
        if forked and threads > 1:
            os.execv(sys.executable, [sys.executable, "-Pm", "dstorm.jobs", *arguments])
        _perform_run(record, path, launcher, gpus=int(gpus or 0))
    else:
        _perform_light_job(record, path.parent)


def _work_through_input(stage: str, gpus: int) -> None:
    """As a worker, do the members of a group that share a process. They have one rank."""
    limit_threads(1)
    with claim_gpus(gpus):  # once, since a process cannot change the GPUs that it sees
        for result in taken_from_input():
            record = records.load(stage, result.parent)
            if isinstance(record, records.Run):
                _perform_run(record, result, launcher="", gpus=0)
            else:
                _perform_light_job(record, result.parent)


def _perform_light_job(record: records.Record, folder: Path) -> None:
    with state.running(folder):
        record.check_code()
        record.perform(folder)


def _perform_run(run: records.Run, result: Path, launcher: str, gpus: int) -> None:
    """Train here, or start the run's MPI ranks. Each rank comes back here without a launcher."""
    from dstorm.network.transport.world import World, join

    folder = result.parent
    ranks = run.execution.ranks
    if ranks > 1 and not launcher:
        run.perform(folder, join(ranks))
        return
    with state.running(folder), claim_gpus(gpus):
        run.check_code()
        state.restart_if_forced(folder, run)
        if ranks > 1:
            launch(launcher, ranks, run.stage, result)
        else:
            run.perform(folder, World())
