"""Which stored runs had an operation that is wrong for many agents at once."""

import pytest
from jobs.studies import FIXED, plan_of, with_inputs

from dstorm.jobs.planning.corrections.models import has_misbatched_operation

OWN = """
from torch import nn

import dstorm


class Binned(nn.Embedding):
    def forward(self, x):
        return super().forward((x > 0).long()).mean(1)


class Bins(dstorm.Model):
    padding: int | None = None

    def build(self, shape, outputs):
        return Binned(2, outputs, padding_idx=self.padding)


def worst(outputs, labels):
    return nn.functional.cross_entropy(outputs, labels, reduction="none").max()


def mean(outputs, labels):
    return nn.functional.cross_entropy(outputs, labels)
"""


@pytest.mark.parametrize(
    ("keys", "affected"),
    [
        ({}, False),
        ({"model": {"kind": "bins.py:Bins"}}, False),
        ({"model": {"kind": "bins.py:Bins", "padding": 0}}, True),
        ({"loss": "bins.py:mean"}, False),
        ({"loss": "bins.py:worst"}, True),
    ],
)
def test_only_a_run_with_such_an_operation_is_affected(tmp_path, keys, affected):
    (tmp_path / "bins.py").write_text(OWN)
    run = with_inputs(plan_of(tmp_path, methods={"fixed": FIXED}, **keys))["train"]
    assert has_misbatched_operation(run, tmp_path) == affected
