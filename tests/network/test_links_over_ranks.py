"""Compressed, failing and changing links over real ranks, and through checkpoints."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

pytestmark = [pytest.mark.cluster, pytest.mark.slow, pytest.mark.xdist_group("links")]


@pytest.fixture(scope="module")
def reports(tmp_path_factory, launcher, run_script):
    """By rank count. Two ranks stop, and one and three go on from their checkpoints."""
    found = {}
    stopped = tmp_path_factory.mktemp("stopped")
    for ranks in (2, 1, 3):
        folder = stopped if ranks == 2 else shutil.copytree(stopped, f"{stopped}-{ranks}")
        stage = "stop" if ranks == 2 else "resume"
        run_script("every_link.py", folder, stage, ranks=ranks, launcher=launcher)
        found[ranks] = json.loads(Path(folder, "0.json").read_text())
    return found


@pytest.mark.parametrize(
    ("ranks", "how"), [(2, "unbroken"), (3, "unbroken"), (1, "resumed"), (3, "resumed")]
)
def test_the_run_is_the_same_at_every_rank_count_and_after_a_stop(reports, ranks, how):
    assert len(reports[ranks][how]) == 13
    for name, alone in reports[1]["unbroken"].items():
        ours = reports[ranks][how][name]
        assert 0 < ours.get("steps", 1) < 10  # and so it did not start afresh
        for key in ("history", "weights"):
            np.testing.assert_allclose(ours[key], alone[key], rtol=0, atol=1e-12, err_msg=name)


def test_what_crosses_ranks_is_what_is_counted_and_what_a_hand_counts(reports):
    # Of 20 doubles: 4 with one-byte indices; 4 alone; a norm and 20 × 6 bits; a scale and 20 bits.
    message = {"top_k": 4 * 9, "rand_k": 4 * 8, "qsgd": 8 + 15, "sign": 8 + 3, "half": 20 * 2}
    messages = 2 * (1 + 5 * 2)  # to two neighbours: the first y, then x and y five times
    assert reports[3]["wire"] == {kind: [messages * size] * 2 for kind, size in message.items()}
