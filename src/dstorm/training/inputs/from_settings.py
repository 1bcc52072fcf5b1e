"""A study's `data:` section as an argument of `dstorm.train`."""

import logging
from pathlib import Path
from typing import Any

import torch

from dstorm.base.errors import Faults
from dstorm.data.data_settings import DataSettings
from dstorm.data.partitions import PARTITIONS, split
from dstorm.data.preparation.prepare import prepare
from dstorm.data.sources.generated import default_partition
from dstorm.graphs.kinds import topology_of
from dstorm.training.default_loss import default_loss
from dstorm.training.inputs.prepared import dealt
from dstorm.training.setup import Setup, implied_data


def with_data(arguments: dict[str, Any], partition: Any) -> dict[str, Any]:
    """The arguments of `make_task`, with the shards that a study's jobs would have stored."""
    faults, world, model = Faults(), arguments["world"], arguments["model"]
    loss = None if arguments["loss"] is torch.nn.functional.cross_entropy else arguments["loss"]
    settings = faults.attempt("data", DataSettings.parse, arguments["data"])
    topology = faults.attempt("graph", topology_of, arguments["graph"])
    setup = faults.attempt("", Setup.build, {"loss": loss, "metrics": arguments["metrics"]}, Path())
    rule = partition and faults.attempt("partition", PARTITIONS.build, partition)
    faults.raise_any()
    own = model.parameters() if isinstance(model, torch.nn.Module) else ()
    dtype = arguments["dtype"] or next((parameter.dtype for parameter in own), torch.float32)
    settings = implied_data(settings, setup.loss, setup.metrics, str(dtype).removeprefix("torch."))
    rule = rule or default_partition(settings, Path())
    dataset = prepare(settings, Path(), rule.group, topology.agents)
    for note in dataset.notes if world.rank == 0 else ():
        logging.getLogger("dstorm").warning(note)
    shards = split(rule, dataset, topology.agents, arguments["seed"])
    data, test = dealt(dataset, shards, world.agents(topology.agents), dtype)
    return arguments | {
        "data": data,
        "test": test if arguments["test"] is None else arguments["test"],
        "loss": setup.loss or default_loss(dataset),
        "outputs": dataset.outputs,
    }
