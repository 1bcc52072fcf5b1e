"""The jobs that make what runs read: data, shards and mixing matrices."""

from pathlib import Path

from dstorm.data.dataset import Dataset
from dstorm.data.partitions import PARTITIONS, split
from dstorm.data.sources import locate
from dstorm.graphs.kinds import GRAPHS
from dstorm.jobs import records


def fetch(folder: Path, job: records.Fetch) -> None:
    locate.fetch(job.data, job.study_folder)
    records.write(folder / job.result, {"data": job.data.identity(), "sha256": job.sha256})


def prepare(folder: Path, job: records.Prepare) -> None:
    # Its readers are slow to import.
    from dstorm.data.preparation.prepare import prepare as prepare_data

    dataset = prepare_data(job.data, job.study_folder, job.group, job.agents)
    for note in dataset.notes:
        print(note)
    dataset.save(folder)


def partition(folder: Path, job: records.Partition) -> None:
    rule = PARTITIONS.build(job.partition)
    shards = split(rule, Dataset.open(job.dataset), job.agents, job.seed, job.validation)
    shards.save(folder / job.result)


def graph(folder: Path, job: records.Graph) -> None:
    topology = GRAPHS.build(job.graph).build(job.study_folder)
    print(f"ρ = {topology.rho:.4f}", *topology.notes, sep="\n")
    topology.save(folder / job.result)
