"""Which ranks a process takes itself to be among."""

import sys
from types import SimpleNamespace

import pytest
import torch

from dstorm.base.errors import DstormError
from dstorm.network.transport import distributed, world

SRUN = {"PMIX_RANK": "0", "PMIX_NAMESPACE": "slurm.pmix.7.0", "SLURM_STEP_NUM_TASKS": "1"}


@pytest.mark.parametrize(
    ("variables", "loads_mpi"),
    [
        ({}, False),
        (SRUN, False),
        ({"PMIX_RANK": "0", "SLURM_STEP_NUM_TASKS": "1"}, False),
        ({"PMI_SIZE": "1", "SLURM_STEP_NUM_TASKS": "1"}, False),
        (SRUN | {"SLURM_STEP_NUM_TASKS": "2"}, True),
        (SRUN | {"OMPI_COMM_WORLD_SIZE": "2"}, True),
        (SRUN | {"PMIX_NAMESPACE": "prterun-node-1@1"}, True),
        ({"PMIX_RANK": "0"}, True),
    ],
)
def test_mpi_is_loaded_unless_the_launcher_says_that_there_is_one_task(
    monkeypatch, variables, loads_mpi
):
    joined = world.World()
    joined.size = 2
    monkeypatch.setattr(world, "_join_mpi", lambda: joined)
    monkeypatch.setattr(world.os, "environ", variables)
    monkeypatch.delitem(sys.modules, "mpi4py.MPI", raising=False)
    assert (world.join() is joined) == loads_mpi


def test_torchrun_within_srun_counts_its_own_ranks(monkeypatch):
    variables = {"TORCHELASTIC_RUN_ID": "none", "RANK": "5", "WORLD_SIZE": "8"}
    monkeypatch.setattr(world.os, "environ", SRUN | {"SLURM_STEP_NUM_TASKS": "2"} | variables)
    assert world.join(8).agents(16) == range(10, 12)
    with pytest.raises(DstormError, match="expected 2 ranks, but this job has 8"):
        world.join(2)


def test_the_variables_of_a_container_without_torchrun_make_no_ranks(monkeypatch):
    monkeypatch.setattr(world.os, "environ", {"RANK": "0", "WORLD_SIZE": "8"})
    assert world.join().size == 1


@pytest.mark.parametrize(
    ("has_nccl", "other_gpu", "uses_nccl"),
    [(True, "second", True), (True, "first", False), (False, "second", False)],
)
def test_nccl_is_taken_only_if_each_rank_has_a_gpu_of_its_own(
    monkeypatch, has_nccl, other_gpu, uses_nccl
):
    ranks, first_calls = distributed.TorchWorld(0, 2), []
    ranks.all_gather = lambda value: [value, other_gpu if value == "first" else value]
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: has_nccl)
    monkeypatch.setattr(torch.distributed, "all_reduce", lambda _, group: first_calls.append(group))
    monkeypatch.setattr(
        torch.cuda, "get_device_properties", lambda _: SimpleNamespace(uuid="first")
    )
    monkeypatch.setattr(torch, "zeros", lambda *_, device: None)
    monkeypatch.setattr(distributed, "_group", str)
    assert distributed.with_transport(ranks, "auto", torch.device("cuda", 0)).uses_nccl == uses_nccl
    assert first_calls == ["nccl"] * uses_nccl
