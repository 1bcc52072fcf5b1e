"""Data that is computed: by `synthetic`, or by the user's own function."""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dstorm.base import plugins
from dstorm.base.errors import DstormError
from dstorm.base.frames import Columns, in_known_order
from dstorm.base.randomness import derived_seed
from dstorm.base.seeding import seeded
from dstorm.data.data_settings import DataSettings
from dstorm.data.partitions import PARTITIONS, Partition

AGENT = "agent"
"""The column that says whose each row is."""
Arrays = tuple[Any, np.ndarray | None]


def function_of(settings: DataSettings, folder: Path) -> Callable[..., Any]:
    function = plugins.load(str(settings.python), folder)
    if not inspect.isfunction(function):
        raise DstormError(f"`python` must name a function, which {settings.python} is not")
    return function


def by_agent(settings: DataSettings, folder: Path) -> bool:
    """Whether each agent's data is made for it."""
    if settings.python:
        return AGENT in inspect.signature(function_of(settings, folder)).parameters
    return settings.synthetic is not None


def default_partition(settings: DataSettings, folder: Path) -> Partition:
    own = by_agent(settings, folder)
    return PARTITIONS.build({"kind": "column", "column": AGENT} if own else "uniform")


def generate(settings: DataSettings, folder: Path, agents: int) -> dict[str, list[Arrays]]:
    """The `train` part and any `test` part: one piece for each agent, or one for all."""
    if settings.synthetic:
        return {"train": [settings.synthetic.samples(agent) for agent in range(agents)]}
    function, parts = function_of(settings, folder), dict[str, list[Arrays]]()
    columns: Columns = {}
    wanted = inspect.signature(function).parameters
    for agent in range(agents if AGENT in wanted else 1):
        seed = derived_seed(settings.split_seed, "python", agent)
        offered = {AGENT: agent, "agents": agents, "seed": seed}
        arguments = {key: value for key, value in offered.items() if key in wanted}
        with plugins.blamed(f"{settings.python} fails"), seeded(seed):
            made = function(**arguments | settings.arguments)
        for part, samples in (made if isinstance(made, Mapping) else {"train": made}).items():
            parts.setdefault(part, []).append(
                _arrays(in_known_order(samples, columns), str(settings.python))
            )
    if "train" not in parts or parts.keys() - {"train", "test"}:
        raise DstormError(f"{settings.python} gives a dict, whose keys must be train and test")
    return parts


def _arrays(samples: Any, source: str) -> Arrays:
    pair = samples if isinstance(samples, tuple) else (samples, None)
    with plugins.blamed(f"{source} must give arrays"):
        pieces = samples[:1] if isinstance(samples, list) else ()  # rows, or else agents' data
        nested = any(isinstance(part, tuple | Mapping) for part in (*pair, *pieces))
        arrays = [
            part
            if part is None or (hasattr(part, "tocsr") and part is pair[0])
            else np.asarray(part.detach().cpu() if hasattr(part, "detach") else part)
            for part in ([] if nested else pair)
        ]
        if len(arrays) == 2 and arrays[0] is not None and arrays[0].ndim:
            inputs = arrays[0] if arrays[0].dtype.kind in "biuf" else arrays[0].astype(float)
            return inputs, arrays[1]
    raise DstormError(
        f"{source} must give (inputs, targets) as two arrays, or the inputs alone; to make each"
        " agent's data, give it the argument `agent`"
    )
