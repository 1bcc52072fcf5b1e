"""The checks that train. Each rank of a world makes them, and rank 0 notes what all found."""

import os
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from torch import nn

from dstorm.cli.doctor.findings import Finding, append
from dstorm.network.transport.world import World
from dstorm.training import loop
from dstorm.training.assembly import make_task
from dstorm.training.devices import choose_device, gpu_fault, has_gpu
from dstorm.training.storage.fingerprint import checkpoint_for

AGENTS, ITERATIONS, TOLERANCE = 4, 10, 1e-4
REPORT_IT = "if that does not help, report this output as a bug"
OTHER_TORCH = (
    "install a build of PyTorch that suits this GPU and its driver (see `nvidia-smi`), or set"
    " execution.device to cpu"
)


class OnGpu(World):
    """This process alone, on the GPU of that number."""

    def __init__(self, number: int) -> None:
        self.number = number

    def node_rank(self) -> int:
        return self.number


def train(
    world: World,
    device: str,
    convolution: bool = False,
    iterations: int = ITERATIONS,
    file: Path | None = None,
) -> loop.Outcome:
    """The two models take different ways to their gradients."""
    torch.manual_seed(0)
    inputs = torch.randn(AGENTS, 40, 2, 6, 6)
    first = [nn.Conv2d(2, 2, 3, padding=1), nn.Tanh()] if convolution else []
    task = make_task(
        nn.Sequential(*first, nn.Flatten(), nn.Linear(72, 8), nn.Tanh(), nn.Linear(8, 2)),
        [(x, (x.sum((1, 2, 3)) > 0).long()) for x in inputs],
        {"kind": "ring", "agents": AGENTS},
        {"kind": "deepstorm", "batch": 8, "step": 0.3},
        {"kind": "l1", "strength": 1e-3},
        iterations=iterations,
        record_every=1,
        execution={"device": device},
        world=world,
    )
    return loop.run(task, checkpoint_for(task, file) if file else None)


def agree(ours: Callable[..., loop.Outcome], theirs: Callable[..., loop.Outcome]) -> str:
    gaps = []
    for convolution in False, True:
        one, other = (run(convolution).weights.cpu() for run in (ours, theirs))
        gaps.append((one - other).norm() / other.norm())
    gap = float(torch.stack(gaps).max())
    if not gap <= TOLERANCE:
        raise ArithmeticError(f"the weights differ by {gap:.1e} of their norm")
    return f"the weights agree to {gap:.0e}" if gap else "the weights are equal"


def resumes(world: World, file: Path) -> str:
    begun = train(world, "auto", True, ITERATIONS // 2, file)
    resumed, unbroken = train(world, "auto", True, ITERATIONS, file), train(world, "auto", True)
    # Only a run that went on from the file has the first one's seconds.
    if not world.broadcast(resumed.history[1]["seconds"] == begun.history[1]["seconds"]):
        raise OSError("the run started afresh")
    if not torch.equal(resumed.weights, unbroken.weights):
        raise ArithmeticError("the resumed run ends with other weights than an unbroken one")
    return "equal to an unbroken run, bit for bit"


def attempt(subject: str, check: Callable[[], str], remedy: str) -> Finding:
    try:
        return Finding("ok", subject, check())
    except Exception as error:
        return Finding("FAILED", subject, str(error) or type(error).__name__, remedy)


def check_gpu(number: int, where: str) -> Finding:
    subject = f"{where}cuda:{number} against the CPU"
    if fault := gpu_fault(torch.device("cuda", number)):
        if has_gpu():
            return Finding("FAILED", subject, fault, OTHER_TORCH)
        return Finding("skipped", f"{where}GPUs against the CPU", fault)

    def check() -> str:
        found = agree(partial(train, OnGpu(number), "cuda"), partial(train, World(), "cpu"))
        gpu = torch.cuda.get_device_properties(number)
        return f"{found}; {gpu.name}, {gpu.total_memory / 2**30:.0f} GiB, CUDA {torch.version.cuda}"

    return attempt(subject, check, f"unset NVIDIA_TF32_OVERRIDE, and try another GPU; {REPORT_IT}")


def alone() -> Iterator[Finding]:
    for number in range(max(torch.cuda.device_count(), 1)):
        yield check_gpu(number, "")


def together(world: World) -> Iterator[Finding]:
    library = sys.modules["mpi4py.MPI"].Get_library_version().splitlines()[0]
    yield Finding("", "MPI library", " ".join(library.strip("\0").split()))
    device, host = choose_device("auto", world), os.uname().nodename
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    place = f"{host}, {device}" + f", CUDA_VISIBLE_DEVICES={visible}" * bool(visible)
    yield from world.all_gather(Finding("", f"rank {world.rank}", place))
    if "SLURM_PROCID" in os.environ:  # these are other GPUs than a process alone has seen
        number = world.node_rank() % max(torch.cuda.device_count(), 1)
        yield from world.all_gather(check_gpu(number, f"rank {world.rank}: "))
    yield attempt(
        f"{world.size} ranks against one",
        lambda: agree(partial(train, world, "auto"), partial(train, World(), "cpu")),
        f"see that the launcher and mpi4py belong to the same MPI library; {REPORT_IT}",
    )


def examine(world: World, notes: Path) -> None:
    def findings() -> Iterator[Finding]:
        yield from alone() if world.size == 1 else together(world)
        yield attempt(
            "save and resume" + f" on {world.size} ranks" * (world.size > 1),
            partial(resumes, world, notes.with_suffix(".safetensors")),
            f"work in a folder that can be written to, on a disk with room; {REPORT_IT}",
        )

    for finding in findings():
        if world.rank == 0:
            append(notes, finding)
