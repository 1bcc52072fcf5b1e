"""Only the jobs whose random numbers did not follow from their seed run again."""

import pytest
from jobs.studies import SYNTHETIC, plan_of, with_inputs

from dstorm.base.io.files import read_json, write_json
from dstorm.jobs.planning.corrections import seeds
from dstorm.jobs.records import Prepare

CODE = """
import numpy as np, torch, dstorm
from random import gauss
from dstorm.methods.gossip import DPSGD

class Mine(DPSGD):
    def noise(self, x, problem, generator):
        return {}

class Net(dstorm.Model):
    def build(self, shape, outputs):
        return torch.nn.Linear(shape[0], outputs + 0 * int(torch.rand(1)))
"""


@pytest.mark.parametrize(
    ("kind", "noise", "affected"),
    [
        ("own.py:Mine", "torch.randn_like(x)", True),
        ("own.py:Mine", "np.random.laplace()", True),
        ("own.py:Mine", "gauss(0, 1)", True),
        ("own.py:Mine", "problem.normal(x, 0) * problem.uniform(0)", False),
        ("own.py:Mine", "torch.rand(1, generator=generator)", False),
        ("own.py:Mine", "np.random.default_rng(0).random()", False),
        ("dpsgd", "torch.randn_like(x)", False),
    ],
)
def test_a_run_whose_code_draws_globally(write, kind, noise, affected):
    folder = write("own.py", CODE.format(noise)).parent
    methods = {"m": {"kind": kind, "step": 0.1, "batch": 4}}
    plan = plan_of(folder, methods=methods, model="own.py:Net", **SYNTHETIC)
    job = next(job for job in plan.jobs.values() if job.record.stage == "train")
    assert seeds.drew_unseeded(job.record, job.folder) == affected


def test_data_from_a_function_that_imports_torch_late(write):
    code = "def make():\n    import torch\n    return torch.rand(99, 2), torch.rand(99)"
    plan = plan_of(write("own.py", code).parent, data={"python": "own.py:make"})
    with_inputs(plan)
    job = next(job for job in plan.jobs.values() if job.record.stage == "prepare")
    assert not seeds.made_unseeded(job.record, job.folder)
    stored = job.folder / Prepare.result
    write_json(stored, read_json(stored) | {"digest": "of other numbers"})
    assert seeds.made_unseeded(job.record, job.folder)
