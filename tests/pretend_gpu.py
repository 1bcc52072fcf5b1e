"""CUDA devices played by the CPU: real numbers, with PyTorch's rules for mixing devices.

A tensor is on a GPU if its storage is marked with one. The backward pass is not checked.
"""

import os
import traceback
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
CPU = torch.device("cpu")
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
WAITING = {
    *(aten._local_scalar_dense, aten.nonzero, aten.masked_select, aten.equal, aten.allclose),
    *(aten._unique2, aten.unique_consecutive, aten.unique_dim, aten.bincount),
}
CPU_GENERATOR = "Expected a 'cuda' device type for generator but found 'cpu'"
_machines = []


class Machine:
    """What `pretend_gpu` gives."""

    def __init__(self):
        self.current = 0
        self.waits = Counter()
        """How often the host would have waited for a GPU, by dstorm's line and the cause."""
        self.is_paused = False

    def set_device(self, device):
        self.current = device if isinstance(device, int) else torch.device(device).index

    def gpu_named(self, value):
        """The GPU that an argument names, or None."""
        if not isinstance(value, str | torch.device) or not str(value).startswith("cuda"):
            return None
        index = torch.device(value).index
        return torch.device("cuda", self.current if index is None else index)

    @contextmanager
    def paused(self):
        before, self.is_paused = self.is_paused, True
        try:
            with torch._C.DisableTorchFunction():
                yield
        finally:
            self.is_paused = before

    def storage(self, tensor):
        with torch._C.DisableTorchFunction():
            while _functorch.is_functorch_wrapped_tensor(tensor):
                tensor = _functorch.get_unwrapped(tensor)
            if tensor.is_sparse:
                with self.paused():
                    tensor = tensor._values()
            return tensor.untyped_storage()

    def gpu_of(self, value):
        return getattr(self.storage(value), "gpu", None) if isinstance(value, Tensor) else None

    def put(self, tree, gpu):
        for tensor in tensors_in(tree):
            self.storage(tensor).gpu = gpu
        return tree

    def wait(self, cause):
        frames = [frame for frame in traceback.extract_stack() if "/dstorm/" in frame.filename]
        if frames:
            file = frames[-1].filename.rpartition("/dstorm/")[2]
            self.waits[f"{file}:{frames[-1].lineno} {cause}"] += 1


def tensors_in(tree):
    if isinstance(tree, tuple | list):
        return [tensor for part in tree for tensor in tensors_in(part)]
    return [tree] if isinstance(tree, Tensor) else []


class Rules(TorchDispatchMode):
    """Refuses an operation that mixes devices, and puts its results on its inputs' GPU."""

    def __init__(self, machine):
        super().__init__()
        self.machine = machine

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        machine, kwargs = self.machine, kwargs or {}
        if machine.is_paused or func.overloadpacket in (aten.copy_, aten._foreach_copy_):
            return func(*args, **kwargs)
        tensors = tensors_in((*args, *kwargs.values()))
        gpu = next(filter(None, map(machine.gpu_of, tensors)), None)
        if torch._C._current_graph_task_id() < 0:
            if gpu:
                self.check(func, args, kwargs, tensors, gpu)
        elif not tensors:  # the backward pass makes a new tensor
            gpu = machine.gpu_named("cuda")
        result = func(*args, **kwargs)
        return machine.put(result, gpu) if gpu else result

    def check(self, func, args, kwargs, tensors, gpu):
        machine, operation = self.machine, func.overloadpacket
        checked = tensors
        if operation in INDEXING and machine.gpu_of(args[0]):
            checked = [args[0], *args[2:3]]
            for index in tensors_in(args[1]):
                if index.dtype == torch.bool or (index.ndim and not machine.gpu_of(index)):
                    machine.wait("a mask, or indices on the host")
        is_in_place = func._schema.is_mutable and "out" not in kwargs
        if any(tensor.ndim and machine.gpu_of(tensor) != gpu for tensor in checked) or (
            is_in_place and not machine.gpu_of(tensors[0])
        ):
            raise RuntimeError(f"Expected all tensors to be on the same device, {gpu} ({func})")
        if kwargs.get("generator") is not None and operation is not aten.native_dropout:
            raise RuntimeError(CPU_GENERATOR)
        has_unknown_size = func is aten.repeat_interleave.Tensor and "output_size" not in kwargs
        if operation in WAITING or has_unknown_size:
            machine.wait(operation.__name__)


class Devices(TorchFunctionMode):
    """Answers where a tensor is, and makes and moves tensors."""

    def __init__(self, machine):
        super().__init__()
        self.machine = machine

    def __torch_function__(self, func, types, args=(), kwargs=None):
        machine, kwargs = self.machine, dict(kwargs or {})
        name = getattr(func, "__name__", "")
        kwargs.pop("pin_memory", None)
        if name == "pin_memory":
            return args[0].clone()
        if func is torch._C._nn._parse_to:
            return func(*args, **kwargs)
        if func in (Tensor.to, Tensor.cpu, Tensor.cuda):
            return self.move(func, args[0], args[1:], kwargs)
        gpu = machine.gpu_of(args[0]) if args else None
        if gpu:
            answers = {"device": gpu, "is_cuda": True, "is_cpu": False}
            if name == "__get__" and getattr(func.__self__, "__name__", "") in answers:
                return answers[func.__self__.__name__]
            if name in ("numpy", "__array__"):
                raise TypeError(f"can't convert {gpu} device type tensor to numpy")
            if name in ("tolist", "new_tensor"):
                machine.wait(name)
            if name in ("new_tensor", "__deepcopy__"):
                return machine.put(func(*args, **kwargs), gpu)
        wanted = machine.gpu_named(kwargs.get("device"))
        if wanted:
            if kwargs.get("generator") is not None:
                raise RuntimeError(CPU_GENERATOR)
            kwargs["device"] = CPU
            if name in ("tensor", "as_tensor"):
                return self.move(Tensor.to, func(*args, **kwargs), (wanted,), {})
            return machine.put(func(*args, **kwargs), wanted)
        return func(*args, **kwargs)

    def move(self, func, tensor, args, kwargs):
        machine = self.machine
        wanted = present = machine.gpu_of(tensor)
        if func is not Tensor.to:
            wanted = machine.gpu_named("cuda") if func is Tensor.cuda else None
        for argument in (*args, *kwargs.values()):
            if isinstance(argument, Tensor):
                wanted = machine.gpu_of(argument)
            elif isinstance(argument, str | torch.device):
                wanted = machine.gpu_named(argument)
        args = [CPU if machine.gpu_named(argument) else argument for argument in args]
        if machine.gpu_named(kwargs.get("device")):
            kwargs["device"] = CPU
        result = func(tensor, *args, **kwargs) if func is Tensor.to else tensor
        if wanted != present:
            if not (kwargs.get("non_blocking") or any(one is True for one in args)):
                machine.wait(f"copy to {wanted or 'the host'}")
            with machine.paused():
                result = result.clone()
        return machine.put(result, wanted)


@contextmanager
def pretend_gpu(count=1):
    """In the block, this thread sees `count` GPUs. A block inside another changes nothing."""
    if _machines:
        yield _machines[0]
        return
    machine = Machine()
    stream = mock.Mock()
    functions = {
        "device_count": lambda: count,
        "set_device": machine.set_device,
        "current_device": lambda: machine.current,
        "synchronize": lambda device=None: machine.wait("synchronize"),
        "current_stream": lambda device=None: stream,
        "get_device_name": lambda device=None: "pretend",
        "default_generators": tuple(torch.Generator() for _ in range(count)),
    }
    with ExitStack() as stack:
        _machines.append(machine)
        stack.callback(_machines.clear)
        stack.enter_context(mock.patch.dict(os.environ))
        os.environ.pop("CUDA_VISIBLE_DEVICES", None)
        stack.enter_context(mock.patch.multiple(torch.cuda, **functions))
        stack.enter_context(Rules(machine))
        stack.enter_context(Devices(machine))
        yield machine
