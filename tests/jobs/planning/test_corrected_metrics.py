"""Only stored runs whose metrics may be wrong run again."""

import pytest
from jobs.studies import plan_of

from dstorm.jobs.planning.corrections.metrics import was_measured_wrongly

OWN = """
import torch.nn.functional as F

def plain(outputs, labels):
    return F.cross_entropy(outputs, labels)

def padded(outputs, labels):
    return F.cross_entropy(outputs, labels, ignore_index=0)
"""


@pytest.mark.parametrize(
    ("classes", "keys", "wrong"),
    [
        (3, {"metrics": ["f1"]}, False),
        (2, {"metrics": ["auc"]}, False),
        (3, {"metrics": ["auc"]}, True),
        (3, {"loss": "own.py:plain"}, False),
        (3, {"loss": "own.py:padded"}, True),
    ],
)
def test_a_run_is_affected_only_if_it_was_measured_otherwise(tmp_path, classes, keys, wrong):
    (tmp_path / "own.py").write_text(OWN)
    rows = "".join(f"{n / 7},{'pqr'[n % classes]}\n" for n in range(600))
    (tmp_path / "d.csv").write_text("x,label\n" + rows)
    plan = plan_of(tmp_path, data={"train": "d.csv", "target": "label"}, **keys)
    prepare = plan.prepare("e")
    prepare.write_settings()
    prepare.record.perform(prepare.folder)
    (job,) = plan.train("e", "fixed", [0])
    assert was_measured_wrongly(job.record, job.folder) == wrong
