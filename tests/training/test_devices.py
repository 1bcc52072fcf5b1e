import dataclasses

import pytest
import torch
from support import VARIANTS
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import dstorm
from dstorm.problem.models import MODELS
from dstorm.problem.sampling import Resident
from dstorm.training.assembly import make_task
from dstorm.training.devices import choose_device

RING, L1 = {"kind": "ring", "agents": 4}, {"kind": "l1", "strength": 1e-3}
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")


def problem(kind="mlp"):
    torch.manual_seed(0)
    shape = (1, 28, 28) if kind == "lenet" else (5,)
    data = [(torch.randn(100, *shape), torch.randint(2, (100,))) for _ in range(4)]
    return MODELS.build(kind).build(shape, 2), data


@pytest.mark.parametrize(
    ("wanted", "visible", "node_rank", "expected"),
    [
        ("auto", 0, 3, "cpu"),
        ("cpu", 8, 3, "cpu"),
        ("auto", 8, 3, "cuda:3"),
        ("cuda", 1, 3, "cuda:0"),
        ("cuda", 4, 6, "cuda:2"),
    ],
)
def test_each_rank_takes_one_device(monkeypatch, wanted, visible, node_rank, expected):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: visible)
    assert choose_device(wanted, node_rank) == torch.device(expected)


def test_asking_for_cuda_without_it_is_a_clear_error(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    method, cuda = VARIANTS["dsgt"], {"device": "cuda"}
    with pytest.raises(dstorm.DstormError, match="device is cuda, but PyTorch"):
        dstorm.train(*problem(), graph=RING, method=method, iterations=1, execution=cuda)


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
def test_an_iteration_never_leaves_its_device(name, kind):
    """A meta tensor has no values, so any synchronisation with the host would raise."""
    task = make_task(*problem(kind), RING, VARIANTS[name], L1, iterations=9)
    samples = task.data.inputs.to("meta"), task.data.targets.to("meta")
    task = dataclasses.replace(
        task,
        example=(samples[0][:2], samples[1][:2]),
        module=task.module.to("meta"),
        start=task.start.to("meta"),
        data=Resident(samples, [100] * 4, range(4), seed=0),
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
@pytest.mark.parametrize("name", VARIANTS)
def test_a_gpu_gives_the_cpus_run(name):
    model, data = problem()
    settings = {"graph": RING, "method": VARIANTS[name], "regularizer": L1, "iterations": 20}
    cpu, gpu = (
        dstorm.train(model.double(), data, execution={"device": device}, **settings).model
        for device in ("cpu", "cuda")
    )
    flat = nn.utils.parameters_to_vector
    assert flat(gpu.parameters()).is_cuda
    torch.testing.assert_close(flat(gpu.parameters()).cpu(), flat(cpu.parameters()))
