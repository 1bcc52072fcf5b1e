"""Preparing and splitting data that `dstorm.train` is given as a study's `data:` section."""

import logging
from typing import Any

from dstorm.base.errors import Faults
from dstorm.data.data_settings import DataSettings
from dstorm.data.dataset import Dataset
from dstorm.data.partitions import PARTITIONS, Shards, split
from dstorm.data.preparation.prepare import prepare
from dstorm.data.sources.generated import default_partition
from dstorm.network.transport.world import World
from dstorm.training.inputs.sites import unnamed_if_unrelated
from dstorm.training.setup import implied_data
from dstorm.training.spec import RunSpec


def prepare_and_split(
    spec: RunSpec, data: Any, partition: Any, world: World
) -> tuple[Dataset, Shards]:
    """What a study's jobs would have stored, from the entries `data` and `partition`."""
    faults = Faults()
    settings = faults.attempt("data", DataSettings.parse, data)
    if partition:
        partition = faults.attempt("partition", PARTITIONS.build, partition)
    faults.raise_any()
    dtype = str(spec.data_dtype).removeprefix("torch.")
    settings = implied_data(settings, spec.setup.loss, spec.setup.metrics, dtype)
    partition = partition or default_partition(settings, spec.folder)
    dataset = prepare(settings, spec.folder, partition.group, spec.topology.agents)
    if world.rank == 0:
        for note in dataset.notes:
            logging.getLogger("dstorm").warning(note)
    shards = split(partition, dataset, spec.topology.agents, spec.seed)
    return dataset, unnamed_if_unrelated(shards, spec.topology, warn=world.rank == 0)
