"""`dstorm doctor`, on a healthy machine and on faulty ones."""

import os
import re

import pytest
import torch
from support import DSTORM, call

from dstorm.cli.doctor import checks, run_checks
from dstorm.network.transport.world import World


@pytest.mark.slow
def test_a_healthy_machine_passes_and_keeps_no_files(tmp_path):
    report = call(*DSTORM, "doctor", cwd=tmp_path)
    for subject in ("save and resume", "2 ranks against one", "save and resume on 2 ranks"):
        assert re.search(f"^ok +{subject}:", report, re.M), report
    for subject in ("with transport torch against one", "of torchrun against one", "of torchrun"):
        assert re.search(f"^ok +(save and resume on )?2 ranks {subject}:", report, re.M), report
    assert f"rank 1: {os.uname().nodename}, " in report
    assert all(word in report for word in (torch.__version__, "MPI library: ", "launcher: "))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("script", "said"),
    [("echo no ranks today", "status 0\nno ranks today"), ("exec sleep 60", "did not end within")],
)
@pytest.mark.slow
def test_a_launcher_that_does_nothing_or_hangs_fails_with_a_remedy(
    tmp_path, monkeypatch, script, said
):
    monkeypatch.setattr(run_checks, "TIMEOUT_SECONDS", 0.5)
    *_, finding = run_checks.on_ranks(tmp_path, f"sh -c '{script}'")
    assert finding.verdict == "FAILED"
    assert said in finding.detail
    assert "Remedy: the launcher must belong" in str(finding)


def test_a_gpu_that_cannot_compute_is_a_failure(monkeypatch):
    if torch.version.cuda:
        pytest.skip("needs a PyTorch on which CUDA fails")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    found = list(checks.alone())
    assert [(one.verdict, one.subject[:6]) for one in found] == [
        ("FAILED", "cuda:0"),
        ("FAILED", "cuda:1"),
    ]


@pytest.mark.slow
def test_other_weights_and_a_lost_checkpoint_are_noticed(tmp_path, monkeypatch):
    def run(iterations):
        return lambda convolution: checks.train(World(), "cpu", convolution, iterations)

    with pytest.raises(ArithmeticError, match="the weights differ"):
        checks.agree(run(2), run(3))
    monkeypatch.setattr(checks, "checkpoint_for", lambda *_: None)
    with pytest.raises(OSError, match="started afresh"):
        checks.resumes(World(), tmp_path / "checkpoint")
