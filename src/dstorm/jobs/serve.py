"""Starting the fork server, and what it loads for each stage before it forks a job.

The first client calls `python -m dstorm.jobs.serve SOCKET OWNER_PIPE`.
Nothing here may start a thread, MPI or CUDA: none of them survives a fork.
"""

import sys
from contextlib import suppress
from functools import cache
from importlib import import_module
from typing import Any

from dstorm.jobs.processes.fork_server.server import serve

_RUN_STAGES = ("solve", "tune", "train")
_CHECKING = ("dstorm.study.data_checks", "dstorm.data.preparation.prepare")
_DRAWING = ("dstorm.analysis.draw", "dstorm.analysis.figures.gallery")
_MODULES_BY_STAGE = {
    "check": _CHECKING,
    "check-builtin": (*_CHECKING, "sklearn.datasets"),
    "prepare": ("dstorm.jobs.stages.inputs", "dstorm.data.preparation.prepare"),
    **dict.fromkeys(("fetch", "partition", "graph"), ("dstorm.jobs.stages.inputs",)),
    **dict.fromkeys(_RUN_STAGES, ("dstorm.jobs.stages.runs",)),
    "choose": ("dstorm.jobs.stages.choose",),
    **dict.fromkeys(("gather", "describe"), ("dstorm.jobs.stages.gather",)),
    **dict.fromkeys(("figures", "report"), _DRAWING),
}


@cache
def preload(stage: str) -> None:
    with suppress(Exception):  # the job will meet the same error, and can report it
        for name in ("dstorm.jobs.perform", *_MODULES_BY_STAGE.get(stage, ())):
            import_module(name)
        if stage in _RUN_STAGES:
            _prepare_for_runs()


@cache
def _prepare_for_runs() -> None:
    from dstorm.jobs.stages.environment import describe_environment
    from dstorm.kernels.warming import load_cached

    describe_environment(None, 1)  # this fills its caches
    _build_validators()
    load_cached()


def _build_validators() -> None:
    """pydantic builds a validator at its first use, which every fork would pay for again."""
    from dstorm.base.settings import Settings
    from dstorm.jobs.records import Record

    waiting: list[Any] = [Settings, Record]
    while waiting:
        declared = waiting.pop()
        declared.model_rebuild()
        waiting += declared.__subclasses__()


def perform_in_fork(arguments: list[str]) -> None:
    from dstorm.jobs.perform import main

    main(arguments, forked=True)


if __name__ == "__main__":
    serve(listener=int(sys.argv[1]), owner_pipe=sys.argv[2], preload=preload, job=perform_in_fork)
