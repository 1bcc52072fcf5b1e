"""The doctor's checks that train a model: on each GPU, over ranks, and from a checkpoint."""

import os
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from torch import nn

from dstorm.cli.doctor.findings import TORCH_REMEDY, Finding, append
from dstorm.network.transport.distributed import with_transport
from dstorm.network.transport.world import MpiWorld, World
from dstorm.training import loop
from dstorm.training.assembly import make_task
from dstorm.training.devices import choose_device, gpu_fault, gpu_number, has_gpu
from dstorm.training.spec import RunSpec
from dstorm.training.storage.fingerprint import checkpoint_for

AGENTS = 4
ITERATIONS = 10
TOLERANCE = 1e-4
"""How far two runs' weights may differ, as a share of their norm."""
REPORT_IT = "if that does not help, report this output as a bug"
OTHER_TORCH = (
    "install a build of PyTorch that suits this GPU and its driver (see `nvidia-smi`), or set"
    " execution.device to cpu"
)


def train(
    world: World,
    device: str,
    convolution: bool = False,
    iterations: int = ITERATIONS,
    file: Path | None = None,
    transport: str = "auto",
) -> loop.Outcome:
    """Train a small network. With a `convolution`, its gradients take another path."""
    torch.manual_seed(0)
    inputs = torch.randn(AGENTS, 40, 2, 6, 6)
    data = [(x, (x.sum((1, 2, 3)) > 0).long()) for x in inputs]
    first = [nn.Conv2d(2, 2, 3, padding=1), nn.Tanh()] if convolution else []
    spec = RunSpec.parse(
        model=nn.Sequential(*first, nn.Flatten(), nn.Linear(72, 8), nn.Tanh(), nn.Linear(8, 2)),
        graph={"kind": "ring", "agents": AGENTS},
        method={"kind": "deepstorm", "batch": 8, "step": 0.3},
        regularizer={"kind": "l1", "strength": 1e-3},
        iterations=iterations,
        record_every=1,
        execution={"device": device, "transport": transport},
    )
    task = make_task(spec, data, world=world)
    return loop.run(task, checkpoint_for(task, file) if file else None)


def agree(tested: Callable[[bool], loop.Outcome], trusted: Callable[[bool], loop.Outcome]) -> str:
    """Compare two ways to `train`, without and with the convolution."""
    gaps = []
    for convolution in False, True:
        weights = tested(convolution).weights.cpu()
        expected = trusted(convolution).weights.cpu()
        gaps.append((weights - expected).norm() / expected.norm())
    gap = float(torch.stack(gaps).max())
    if not gap <= TOLERANCE:
        raise ArithmeticError(f"the weights differ by {gap:.1e} of their norm")
    return f"the weights agree to {gap:.0e}" if gap else "the weights are equal"


def resumes(world: World, file: Path) -> str:
    """Compare a run that stops half-way and resumes from `file` with an unbroken one."""
    train_here = partial(train, world, "auto", convolution=True)
    begun = train_here(iterations=ITERATIONS // 2, file=file)
    resumed = train_here(file=file)
    unbroken = train_here()
    # Only a run that went on from the file has the first one's seconds.
    if not world.broadcast(resumed.history[1]["seconds"] == begun.history[1]["seconds"]):
        raise OSError("the run started afresh")
    if not torch.equal(resumed.weights, unbroken.weights):
        raise ArithmeticError("the resumed run ends with other weights than an unbroken one")
    return "equal to an unbroken run, bit for bit"


def attempt(subject: str, check: Callable[[], str], remedy: str) -> Finding:
    """Run a check, which returns what it found or raises what went wrong."""
    try:
        return Finding("ok", subject, check())
    except Exception as error:
        return Finding("FAILED", subject, str(error) or type(error).__name__, remedy)


def check_gpu(number: int, where: str) -> Finding:
    """Compare one GPU with the CPU. `where` is put before the finding's subject."""
    subject = f"{where}cuda:{number} against the CPU"
    if fault := gpu_fault(torch.device("cuda", number)):
        if has_gpu():
            return Finding("FAILED", subject, fault, OTHER_TORCH)
        return Finding("skipped", f"{where}GPUs against the CPU", fault)

    def check() -> str:
        found = agree(partial(train, World(), f"cuda:{number}"), partial(train, World(), "cpu"))
        gpu = torch.cuda.get_device_properties(number)
        return f"{found}; {gpu.name}, {gpu.total_memory / 2**30:.0f} GiB, CUDA {torch.version.cuda}"

    return attempt(subject, check, f"unset NVIDIA_TF32_OVERRIDE, and try another GPU; {REPORT_IT}")


def alone() -> Iterator[Finding]:
    """The checks of a single process."""
    for number in range(max(torch.cuda.device_count(), 1)):
        yield check_gpu(number, "")


def through_torch(world: World, subject: str) -> Finding:
    """Compare ranks that use torch.distributed with one process. Every rank must call this."""

    def check() -> str:
        tested = partial(train, world, "auto", transport="torch")
        found = agree(tested, partial(train, World(), "cpu"))
        uses_nccl = with_transport(world, "torch", choose_device("auto", world)).uses_nccl
        return f"{found}; over {'NCCL' if uses_nccl else 'gloo'}"

    return attempt(f"{subject} against one", check, f"{TORCH_REMEDY}; {REPORT_IT}")


def together(world: World) -> Iterator[Finding]:
    """The checks of several MPI ranks. Every rank must call this."""
    library = sys.modules["mpi4py.MPI"].Get_library_version().splitlines()[0]
    yield Finding("", "MPI library", " ".join(library.strip("\0").split()))
    place = f"{os.uname().nodename}, {choose_device('auto', world)}"
    if visible := os.environ.get("CUDA_VISIBLE_DEVICES"):
        place += f", CUDA_VISIBLE_DEVICES={visible}"
    yield from world.all_gather(Finding("", f"rank {world.rank}", place))
    if "SLURM_PROCID" in os.environ:  # these are other GPUs than a process alone has seen
        yield from world.all_gather(check_gpu(gpu_number(world), f"rank {world.rank}: "))
    yield attempt(
        f"{world.size} ranks against one",
        lambda: agree(partial(train, world, "auto"), partial(train, World(), "cpu")),
        f"see that the launcher and mpi4py belong to the same MPI library; {REPORT_IT}",
    )


def examine(world: World, notes: Path) -> None:
    """Make all checks, whose findings rank 0 appends to `notes`. Every rank must call this."""

    def check_resuming(subject: str) -> Finding:
        return attempt(
            subject,
            partial(resumes, world, notes.with_suffix(".safetensors")),
            f"work in a folder that can be written to, on a disk with room; {REPORT_IT}",
        )

    def findings() -> Iterator[Finding]:
        ranks = f"{world.size} ranks"
        if world.size == 1:
            yield from alone()
            yield check_resuming("save and resume")
        elif isinstance(world, MpiWorld):
            yield from together(world)
            yield check_resuming(f"save and resume on {ranks}")
            yield through_torch(world, f"{ranks} with transport torch")
        else:
            yield through_torch(world, f"{ranks} of torchrun")
            yield check_resuming(f"save and resume on {ranks} of torchrun")

    for finding in findings():
        if world.rank == 0:
            append(notes, finding)
