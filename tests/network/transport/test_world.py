"""When a process loads MPI."""

import sys

import pytest

from dstorm.network.transport import world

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
