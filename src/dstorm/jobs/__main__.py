"""`python -m dstorm.jobs STAGE PATH [LAUNCHER]`, as the rules call it."""

import sys
from pathlib import Path

from dstorm.base.process import limit_threads, run_and_exit
from dstorm.jobs import records
from dstorm.jobs.launch import launch


def main(stage: str, path: str, launcher: str = "") -> None:
    """With a `launcher`, a run of several ranks starts them, and each comes here without one."""
    if stage in ("tables", "figures", "report", "redraw"):
        from dstorm.analysis import draw

        return getattr(draw, stage if stage == "redraw" else f"draw_{stage}")(Path(path))
    folder = Path(path).parent
    record = getattr(records, stage.title())(**records.read(folder / records.SETTINGS_FILE))
    if not isinstance(record, records.Run):
        return record.perform(folder)
    ranks = record.execution.ranks
    limit_threads(record.execution.threads)
    if launcher and ranks > 1:
        return launch(launcher, ranks, stage, Path(path))
    from dstorm.network.world import World, join

    record.perform(folder, join(ranks) if ranks > 1 else World())


run_and_exit(lambda: main(*sys.argv[1:]))
