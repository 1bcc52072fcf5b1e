"""One job, from its command line to its result."""

import os
import sys
from pathlib import Path

from dstorm.base.process import limit_threads
from dstorm.jobs import records, state
from dstorm.jobs.processes.cluster_job import is_submitted, work_through
from dstorm.jobs.processes.fork_server.client import HOME
from dstorm.jobs.processes.gpu_slots import own_gpus
from dstorm.jobs.processes.launch import launch


def main(arguments: list[str], forked: bool = False) -> None:
    """With a launcher, a run of several ranks starts them, and each comes here without one."""
    stage, path, launcher, gpus = [*arguments, "", ""][:4]
    if stage.startswith("check"):
        from dstorm.jobs.snakemake.request import Request

        return Request.model_validate_json(Path(path).read_bytes()).check()
    if stage in ("tables", "figures", "report", "redraw"):
        from dstorm.analysis import draw

        return getattr(draw, stage if stage == "redraw" else f"draw_{stage}")(Path(path))
    folder = Path(path).parent
    record = records.stored(stage, folder)
    if isinstance(record, records.Pack) or (launcher and is_submitted()):
        return work_through(stage, Path(path), launcher)
    if not isinstance(record, records.Run):
        with state.running(folder):
            record.check_code()
            return record.perform(folder)
    ranks, threads = record.execution.ranks, record.execution.threads
    if threads > 1 or (ranks > 1 and launcher not in ("", "auto")):
        # Libraries size their pools when they load, and a site's launcher must own its ranks.
        os.environ.pop(HOME, None)
    limit_threads(threads)
    if forked and threads > 1:
        os.execv(sys.executable, [sys.executable, "-Pm", "dstorm.jobs", *arguments])
    from dstorm.network.transport.world import World, join

    if ranks > 1 and not launcher:
        return record.perform(folder, join(ranks))
    with state.running(folder), own_gpus(int(gpus or 0)):
        record.check_code()
        state.begin_afresh(folder, record)
        if ranks > 1:
            return launch(launcher, ranks, stage, Path(path))
        record.perform(folder, World())
