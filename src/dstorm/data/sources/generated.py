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
"""Inputs, as an array, a dict of arrays or a sparse matrix, and any targets."""


def data_function(settings: DataSettings, folder: Path) -> Callable[..., Any]:
    """The user's function that the setting `python` names."""
    function = plugins.load(str(settings.python), folder)
    if not inspect.isfunction(function):
        raise DstormError(f"`python` must name a function, which {settings.python} is not")
    return function


def is_made_per_agent(settings: DataSettings, folder: Path) -> bool:
    """Whether each agent's data is made for it."""
    if settings.python:
        return AGENT in inspect.signature(data_function(settings, folder)).parameters
    return settings.synthetic is not None


def default_partition(settings: DataSettings, folder: Path) -> Partition:
    """Data that is made for an agent stays with it. Other data is divided uniformly."""
    if is_made_per_agent(settings, folder):
        return PARTITIONS.build({"kind": "column", "column": AGENT})
    return PARTITIONS.build("uniform")


def generate(settings: DataSettings, folder: Path, agents: int) -> dict[str, list[Arrays]]:
    """The `train` part and any `test` part: one piece for each agent, or one for all."""
    if settings.synthetic:
        return {"train": [settings.synthetic.samples(agent) for agent in range(agents)]}
    function = data_function(settings, folder)
    parts: dict[str, list[Arrays]] = {}
    columns: Columns = {}
    wanted = inspect.signature(function).parameters
    for agent in range(agents if AGENT in wanted else 1):
        seed = derived_seed(settings.split_seed, "python", agent)
        offered = {AGENT: agent, "agents": agents, "seed": seed}
        arguments = {key: value for key, value in offered.items() if key in wanted}
        with plugins.blamed(f"{settings.python} fails"), seeded(seed):
            made = function(**arguments | settings.arguments)
        if not _has_parts(made):
            made = {"train": made}
        for part, samples in made.items():
            arrays = _as_arrays(in_known_order(samples, columns), str(settings.python))
            parts.setdefault(part, []).append(arrays)
    if "train" not in parts or parts.keys() - {"train", "test"}:
        raise DstormError(f"{settings.python} gives a dict, whose keys must be train and test")
    return parts


def _has_parts(made: Any) -> bool:
    """Whether the function gave a dict of parts, rather than samples."""
    if not isinstance(made, Mapping) or hasattr(made, "tocsr"):  # a DOK matrix is a dict
        return False
    holds_samples = any(isinstance(value, tuple | Mapping) for value in made.values())
    return not made or holds_samples or "train" in made or "test" in made


def _as_arrays(samples: Any, source: str) -> Arrays:
    """What the user's function gave for one part: (inputs, targets), or the inputs alone."""
    pair = samples if isinstance(samples, tuple) else (samples, None)
    if len(pair) == 2 and isinstance(pair[0], Mapping) and not isinstance(pair[1], tuple | Mapping):
        return _named_arrays(*pair, source)
    # A list is taken for rows, unless its first item shows that it holds each agent's data.
    first_items = samples[:1] if isinstance(samples, list) else []
    is_nested = any(isinstance(item, tuple | Mapping) for item in (*pair, *first_items))
    if len(pair) == 2 and pair[0] is not None and not is_nested:
        inputs, targets = pair
        with plugins.blamed(f"{source} must give arrays"):
            if not hasattr(inputs, "tocsr"):
                inputs = _as_array(inputs)
            if targets is not None:
                targets = _as_array(targets)
            if inputs.ndim:
                return inputs if inputs.dtype.kind in "biuf" else inputs.astype(float), targets
    raise DstormError(
        f"{source} must give (inputs, targets) as two arrays, or the inputs alone; to make each"
        " agent's data, give it the argument `agent`"
    )


def _named_arrays(inputs: Mapping[str, Any], targets: Any, source: str) -> Arrays:
    """A dict of inputs, as a tokenizer gives. Without targets, its `labels` are those."""
    with plugins.blamed(f"{source} must give arrays, so pad its sequences to one length"):
        arrays = {name: _as_array(values) for name, values in inputs.items()}
        return arrays, arrays.pop("labels", None) if targets is None else _as_array(targets)


def _as_array(values: Any) -> np.ndarray:
    is_tensor = hasattr(values, "detach")
    return np.asarray(values.detach().cpu() if is_tensor else values)
