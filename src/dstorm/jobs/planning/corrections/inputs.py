"""Which stored data sets and graphs were read wrongly."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

from dstorm.base.errors import DstormError
from dstorm.base.io.files import read_json
from dstorm.jobs.records import Graph, Prepare

if TYPE_CHECKING:
    from dstorm.graphs.topology import Topology


def was_misread(job: Prepare, folder: Path) -> bool:
    """Prepare data from a file or from OpenML again, and compare it with what is stored."""
    if not (folder / job.result).exists() or not (job.data.train or job.data.openml):
        return False
    from dstorm.data.stale_data import differs_now

    return differs_now(job.data, job.study_folder, job.group, folder)


def _stored_and_current(job: Graph, folder: Path) -> "tuple[Topology, Topology] | None":
    """The stored graph, and the one that its file gives now. None if either does not exist."""
    if '"file"' not in json.dumps(job.graph) or not (folder / job.result).exists():
        return None
    from dstorm.graphs.kinds import GRAPHS
    from dstorm.graphs.topology import Topology

    return Topology.open(folder / job.result), GRAPHS.build(job.graph).build(job.study_folder)


def is_another_graph(job: Graph, folder: Path) -> bool:
    import numpy as np

    graphs = _stored_and_current(job, folder)
    if graphs is None:
        return False
    stored, current = graphs
    return stored.agents != current.agents or not np.allclose(
        stored.weights, current.weights, rtol=0, atol=1e-9
    )


def has_other_names(job: Graph, folder: Path) -> bool:
    graphs = _stored_and_current(job, folder)
    return graphs is not None and graphs[0].names != graphs[1].names


def is_read_otherwise(job: Graph, folder: Path) -> bool:
    """Whether its file now gives other weights, or puts the nodes in another order."""
    return is_another_graph(job, folder) or has_other_names(job, folder)


def followed_last_part(job: Prepare, folder: Path) -> bool:
    """Whether computed data took its type or task from one part, and the other implies more."""
    if not job.data.python or not (folder / job.result).exists():
        return False
    # Only code that names a test part can have two, and calling it may be slow.
    if job.code and not any(b"test" in file.read_bytes() for file in job.code):
        return False
    from dstorm.data.preparation.prepare import prepare

    try:
        current = prepare(job.data, job.study_folder, job.group, job.agents)
    except DstormError:
        return True
    return bool(current.digest != read_json(folder / job.result)["digest"])
