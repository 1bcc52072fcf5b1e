"""Choosing a device, setting it up, and staying on it."""

import dataclasses
import re

import pytest
import torch
from support import VARIANTS
from tasks import build_task
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import dstorm
from dstorm.network.transport.threads import in_threads
from dstorm.problem.models import MODELS
from dstorm.problem.samples.sources import ResidentShards
from dstorm.training import assembly, devices

RING, L1 = {"kind": "ring", "agents": 4}, {"kind": "l1", "strength": 1e-3}
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU: make test-gpu")


def problem(kind="mlp"):
    torch.manual_seed(0)
    shape = (1, 28, 28) if kind == "lenet" else (5,)
    data = [(torch.randn(100, *shape), torch.randint(2, (100,))) for _ in range(4)]
    return MODELS.build(kind).build(shape, 2), data


@pytest.fixture
def gpus(monkeypatch):
    """Pretend that so many GPUs are counted, and that kernels run on the `working` ones."""

    def pretend(count, working=range(99)):
        def product(device):
            if device.index not in working:
                raise RuntimeError("CUDA error: no kernel image is available\nSearch for it")
            return 8.0

        monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
        monkeypatch.setattr(devices, "_small_product", product)
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")

    return pretend


def chosen(wanted, ranks):
    return in_threads(ranks, lambda world: str(devices.choose_device(wanted, world)))


@pytest.mark.parametrize(
    ("wanted", "count", "expected"),
    [
        ("auto", 0, ["cpu"] * 3),
        ("cpu", 8, ["cpu"] * 3),
        ("auto", 8, ["cuda:0", "cuda:1", "cuda:2"]),
        ("cuda", 1, ["cuda:0"] * 3),
        ("cuda", 2, ["cuda:0", "cuda:1", "cuda:0"]),
    ],
)
def test_each_rank_takes_one_device(gpus, wanted, count, expected):
    gpus(count)
    assert chosen(wanted, 3) == expected


def test_one_gpu_that_runs_no_kernel_sends_every_rank_to_the_cpu_and_is_named(gpus, caplog):
    gpus(2, working=[0])
    reason = (
        r"on rank 1, PyTorch \S+ cannot compute on cuda:1 \(CUDA error: no kernel image is a\w+\)"
    )
    assert chosen("auto", 2) == ["cpu", "cpu"]
    assert re.search(f"WARNING.*takes the CPU: {reason}", caplog.text)
    with pytest.raises(dstorm.DstormError, match=f"device is cuda, but {reason}"):
        chosen("cuda", 2)


@pytest.mark.skipif(bool(torch.version.cuda), reason="needs a PyTorch on which CUDA fails")
@pytest.mark.parametrize(("count", "reason"), [(0, "CUDA|no GPU"), (1, "cannot compute on cuda:0")])
def test_without_a_gpu_that_works_auto_trains_and_cuda_is_refused(monkeypatch, count, reason):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    settings = {"graph": RING, "method": VARIANTS["dsgt"], "iterations": 1}
    assert dstorm.train(*problem(), **settings).status == "finished"
    with pytest.raises(dstorm.DstormError, match=f"device is cuda, but PyTorch .*({reason})"):
        dstorm.train(*problem(), **settings, execution={"device": "cuda"})


@pytest.mark.parametrize("tf32", [False, True])
def test_a_gpu_is_deterministic_and_takes_tf32_only_if_asked_and_only_for_the_run(
    monkeypatch, tf32
):
    def settings():
        precision = torch.backends.cuda.matmul.allow_tf32, torch.backends.cudnn.allow_tf32
        return *precision, torch.are_deterministic_algorithms_enabled()

    def on_a_gpu(_, tf32):
        devices.activate(torch.device("cuda", 0), tf32)
        during.append(settings())

    before, during = settings(), []
    monkeypatch.setattr(torch.cuda, "set_device", lambda _: None)
    monkeypatch.setattr(assembly, "activate", on_a_gpu)
    asked = {"tf32": True} if tf32 else {}
    dstorm.train(*problem(), graph=RING, method=VARIANTS["dsgt"], iterations=1, execution=asked)
    assert during == [(tf32, tf32, True)]
    assert settings() == before


class LikeCudnn(nn.GRU):
    """Where cuDNN would take it, it refuses the backward pass of evaluation mode."""

    def forward(self, inputs):
        outputs = super().forward(inputs[:, :, None])[0][:, -1]
        if outputs.requires_grad and torch.backends.cudnn.enabled and not self.training:
            outputs.register_hook(self.refuse)
        return outputs

    def refuse(self, _):
        raise RuntimeError("cudnn RNN backward can only be called in training mode")


@pytest.mark.parametrize("left_in_evaluation_mode", [False, True])
def test_a_recurrent_layer_survives_the_metrics(left_in_evaluation_mode):
    model = nn.Sequential(LikeCudnn(1, 3, batch_first=True), nn.Linear(3, 2))
    model[0].train(not left_in_evaluation_mode)
    result = dstorm.train(model, problem()[1], graph=RING, method=VARIANTS["dsgt"], iterations=1)
    assert (result.history["stationarity"] > 0).all()
    assert torch.backends.cudnn.enabled


class DevicesSeen(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.devices = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        tensors = [one for one in tree_leaves((args, kwargs, result)) if torch.is_tensor(one)]
        self.devices |= {tensor.device.type for tensor in tensors if tensor.ndim}
        return result


@pytest.mark.parametrize(
    ("name", "kind"), [*((name, "mlp") for name in VARIANTS), ("deepstorm v2", "lenet")]
)
@pytest.mark.slow
def test_an_iteration_never_leaves_its_device(name, kind):
    """A meta tensor has no values, so any synchronisation with the host would raise."""
    task = build_task(*problem(kind), RING, VARIANTS[name], L1, iterations=9)
    samples = task.data.inputs.to("meta"), task.data.targets.to("meta")
    task = dataclasses.replace(
        task,
        example=(samples[0][:2], samples[1][:2]),
        module=task.module.to("meta"),
        start=task.start.to("meta"),
        data=ResidentShards(samples, [100] * 4, range(4), seed=0),
    )
    start, seen_problem, network, _ = task.assemble()
    state = task.method.update(
        task.method.init(start, seen_problem, network), 0, seen_problem, network
    )
    seen_problem.draw(1)  # the first block of batch indices comes from the host
    with DevicesSeen() as seen:
        for k in (1, 4):
            state = task.method.update(state, k, seen_problem, network)
    assert seen.devices == {"meta"}


@needs_gpu
@pytest.mark.gpu
@pytest.mark.parametrize("name", VARIANTS)
def test_a_gpu_gives_the_cpus_run(name):
    model, data = problem()
    settings = {"graph": RING, "method": VARIANTS[name], "regularizer": L1, "iterations": 20}
    cpu, gpu = (
        dstorm.train(model.double(), data, execution={"device": device}, **settings).model
        for device in ("cpu", "cuda")
    )
    flat = nn.utils.parameters_to_vector
    torch.testing.assert_close(flat(gpu.parameters()), flat(cpu.parameters()))
