"""`dstorm.train` on a machine with GPUs: which one it takes, and what it leaves behind."""

import os
import re
import sys
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
import torch
from pretend_gpu import pretend_gpu
from support import ROOT
from torch import nn

import dstorm
from dstorm.network.transport.threads import in_threads
from dstorm.training import devices

pytestmark = pytest.mark.gpu


class Spy(nn.Linear):
    """Notes the devices that it runs on. With `needs_atomics`, its backward pass cannot repeat."""

    def __init__(self, needs_atomics=False):
        super().__init__(3, 2)
        devices, modes = self.devices, self.modes = set(), []

        def in_backward(gradient):
            only_warns = torch.is_deterministic_algorithms_warn_only_enabled()
            is_strict = torch.are_deterministic_algorithms_enabled() and not only_warns
            if is_strict and needs_atomics:
                raise RuntimeError("this does not have a deterministic implementation")
            modes.append((is_strict, torch.backends.cuda.cudnn_sdp_enabled()))

        def after_forward(module, inputs, outputs):
            devices.add(str(outputs.device))
            if outputs.requires_grad:
                outputs.register_hook(in_backward)

        self.register_forward_hook(after_forward)


def train(model, network=None, **execution):
    inputs = torch.arange(24.0, device="cpu").view(2, 4, 3).sin()
    return dstorm.train(
        model,
        [(x, (x[:, 0] > 0).long()) for x in inputs],
        graph={"kind": "complete", "agents": 2},
        method={"kind": "dpsgd", "step": 0.1, "batch": 2},
        regularizer={"kind": "l1", "strength": 1e-3},
        network=network,
        iterations=2,
        execution=execution,
        progress=False,
    )


@pytest.mark.parametrize(
    ("module_on", "current", "named", "runs_on"),
    [
        ("cpu", 0, "auto", "cuda:0"),
        ("cpu", 2, "auto", "cuda:2"),
        ("cuda:1", 2, "cuda", "cuda:1"),
        ("cuda:1", 0, torch.device("cuda", 2), "cuda:2"),
        ("cuda:1", 0, "cpu", "cpu"),
    ],
)
def test_the_users_device_is_taken_and_the_model_comes_back(module_on, current, named, runs_on):
    with pretend_gpu(3) as machine:
        machine.current = current
        model = Spy().to(module_on)
        result = train(model, device=named)
        assert model.devices == {runs_on}
        assert machine.current == current
        for module in (model, result.model, result.sparse.model):
            assert str(module.weight.device) == module_on


@pytest.mark.parametrize(
    ("chosen", "expected"), [([0, 0, 0], [0, 1, 2]), ([2, 0, 2], [2, 0, 2])], ids=["none", "own"]
)
def test_ranks_spread_over_the_gpus_unless_they_have_chosen(monkeypatch, chosen, expected):
    monkeypatch.setattr(devices, "gpu_fault", lambda _: None)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)

    def choose(world):
        weight = SimpleNamespace(is_cuda=True, device=torch.device("cuda", chosen[world.rank]))
        model = nn.Module()
        model.parameters = lambda: [weight]
        return devices.choose_device("auto", world, model).index

    assert in_threads(3, choose) == expected


@pytest.mark.parametrize(
    ("named", "fault"),
    [("cuda:2", "device is cuda:2, but .* sees only cuda:0, cuda:1"), ("mps", "such as cuda:1")],
)
def test_a_device_that_is_not_there_is_refused(named, fault):
    with pretend_gpu(2), pytest.raises(dstorm.DstormError, match=fault):
        train(Spy(), device=named)


def test_hidden_gpus_are_not_taken():
    with pretend_gpu():
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
        train(model := Spy())
    assert model.devices == {"cpu"}


@pytest.mark.parametrize("for_the_program", [False, True])
def test_another_default_device_changes_nothing_and_stays(for_the_program):
    model = Spy()
    expected = train(model).model.weight
    with ExitStack() as stack:
        if for_the_program:
            torch.set_default_device("meta")
            stack.callback(torch.set_default_device, None)
        else:
            stack.enter_context(torch.device("meta"))
        assert torch.equal(train(model).model.weight, expected)
        assert torch.empty(0).is_meta


def all_settings():
    return (
        torch.are_deterministic_algorithms_enabled(),
        torch.is_deterministic_algorithms_warn_only_enabled(),
        torch.backends.cudnn.benchmark,
        torch.backends.cudnn.deterministic,
        torch.backends.cuda.cudnn_sdp_enabled(),
        torch.get_float32_matmul_precision(),
        torch.get_num_threads(),
        sys.float_info.min / 2,
        os.environ.get("CUBLAS_WORKSPACE_CONFIG"),
        torch.get_rng_state().tolist(),
    )


@pytest.mark.parametrize("own_settings", [False, True])
def test_pytorchs_settings_are_left_as_found(own_settings):
    model = Spy()
    with pretend_gpu(), devices.settings_kept():
        if own_settings:
            torch.use_deterministic_algorithms(False, warn_only=True)
            torch.backends.cudnn.benchmark = True
            torch.set_float32_matmul_precision("medium")
            torch.set_flush_denormal(True)
        before = all_settings()
        train(model, threads=torch.get_num_threads() + 1)
        assert all_settings() == before


def test_the_backward_pass_is_strictly_deterministic_where_the_model_allows_it():
    """Attention repeats only in the strict mode, and only without cuDNN's kernel."""
    weights = []
    for needs_atomics in (False, True):
        torch.manual_seed(0)
        model = Spy(needs_atomics)
        with pretend_gpu():
            weights.append(train(model, fast_paths=False).model.weight)
        assert set(model.modes) == {(not needs_atomics, False)}
    assert torch.equal(*weights)


@pytest.mark.parametrize(
    ("name", "network"),
    [
        ("Dropped", lambda own: {"compression": own(), "consensus_step": 0.1}),
        ("Noise", lambda own: {"attack": own(agents=[1])}),
    ],
)
def test_the_manuals_own_compression_and_attack_work_on_a_gpu(name, network):
    manual = (ROOT / "docs/networks.md").read_text("utf-8")
    names = {"dstorm": dstorm, "torch": torch, "__name__": __name__}
    exec(re.search(rf"^class {name}.*?(?=```)", manual, re.DOTALL | re.MULTILINE)[0], names)
    with pretend_gpu():
        assert train(Spy(), network(names[name])).status == "finished"
