"""`python -m dstorm.jobs.serve SOCKET LIFELINE`: the warm server, and what it loads for a stage.

Nothing here may start a thread, MPI or CUDA: none of them survives a fork.
"""

import sys
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

from dstorm.jobs.processes.fork_server.server import serve

_RUNS = ("solve", "tune", "train")
_DRAWING = ("dstorm.analysis.draw", "dstorm.analysis.figures.gallery")
_MODULES = {
    "check": ("dstorm.study.data_checks", "dstorm.data.preparation.prepare"),
    "check-builtin": (
        "dstorm.study.data_checks",
        "dstorm.data.preparation.prepare",
        "sklearn.datasets",
    ),
    "prepare": ("dstorm.jobs.stages.inputs", "dstorm.data.preparation.prepare"),
    **dict.fromkeys(("fetch", "partition", "graph"), ("dstorm.jobs.stages.inputs",)),
    **dict.fromkeys(_RUNS, ("dstorm.jobs.stages.runs",)),
    **dict.fromkeys(("choose", "gather", "describe"), ("dstorm.jobs.stages.collect",)),
    **dict.fromkeys(("figures", "report"), _DRAWING),
}


@cache
def preload(stage: str) -> None:
    with suppress(Exception):  # the job will meet the same error, and can report it
        for name in ("dstorm.jobs.perform", *_MODULES.get(stage, ())):
            import_module(name)
        if stage in _RUNS:
            _prepare_for_runs()


@cache
def _prepare_for_runs() -> None:
    from dstorm.jobs.stages.environment import describe_environment
    from dstorm.kernels.warming import load_cached

    describe_environment(None, 1)  # it keeps its answers
    _build_validators()
    load_cached()


def _build_validators() -> None:
    """pydantic builds each at its first use, which every run would pay for again."""
    from dstorm.base.settings import Settings
    from dstorm.jobs.records import Record

    waiting: list[Any] = [Settings, Record]
    while waiting:
        (declared := waiting.pop()).model_rebuild()
        waiting += declared.__subclasses__()


def job(arguments: list[str]) -> None:
    from dstorm.jobs.perform import main

    main(arguments, forked=True)


if __name__ == "__main__":
    serve(int(sys.argv[1]), sys.argv[2], preload, job)
