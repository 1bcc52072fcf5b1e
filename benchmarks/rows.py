"""The rows of the table. One thread is timed in CPU time, and all else by the wall."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import peer
import torch
import workloads
from convex import full_batch, reference
from large_models import large_models
from reading import reading, sparse
from studies import studies
from timing import medians, output_of, peak_bytes, wall_seconds
from workloads import (
    A9A,
    AGENTS,
    BATCH,
    MNIST,
    OWN,
    Baseline,
    Workload,
    check_same_update,
    ring,
    started,
)

from dstorm.base.errors import DstormError
from dstorm.jobs.processes.launch import local_launcher

DSTORM = Path(sys.executable).with_name("dstorm")
CHILD = [sys.executable, workloads.__file__]


class Row(NamedTuple):
    figure: str
    measured: str
    reference: str
    ratio: str


def _ms(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms"


def _sizes(workload: Workload) -> str:
    return f"{workload.agents} × {workload.batch}"


def a9a() -> Iterator[Row]:
    loop = started(A9A)
    baseline, square = Baseline(loop.task), torch.randn(768, 768)
    check_same_update(loop, baseline)
    ours, plain, product = medians([loop.step, baseline.step, lambda: square @ square], 20, 0.05)
    # Two points: each layer forwards and for its gradient, and the second backwards. Two mixes.
    gradients = 2 * AGENTS * BATCH * (2 * 123 * 64 + 3 * 64 * 2)
    rate = 768**3 / product
    floor = (gradients + 2 * AGENTS * loop.start.numel()) / rate
    against = f"floor {_ms(floor)} at {2 * rate / 1e9:.0f} GFLOP/s; baseline {_ms(plain)}"
    ratio = f"{ours / floor:.2f}× the floor"
    yield Row("a9a, the paper's MLP; 8 × 64", _ms(ours), against, ratio)


def mnist() -> Iterator[Row]:
    loop, relu = started(MNIST), started(workloads.lenet("relu")._replace(shard=500))
    baseline = Baseline(loop.task)
    check_same_update(loop, baseline)
    ours, other, plain = medians([loop.step, relu.step, baseline.step], 12, 0.1)
    figure, ratio = "MNIST, the paper's LeNet; 8 × 64", f"{plain / ours:.1f}× as fast"
    yield Row(figure, _ms(ours), f"baseline {_ms(plain)}", ratio)
    yield Row("LeNet with ReLU", _ms(other), f"tanh {_ms(ours)}", f"{other / ours:.2f}× the time")


def _against_jax(name: str, workload: Workload) -> Row:
    loop = started(workload)
    ours, theirs = medians([loop.step, peer.peer_of(loop, workload)], 15, 0.05)
    theirs /= peer.STEPS
    figure, ratio = f"{name}; {_sizes(workload)}", f"{ours / theirs:.2f}× the time"
    return Row(figure, _ms(ours), f"JAX {_ms(theirs)}", ratio)


def jax() -> Iterator[Row]:
    models = [
        *(
            (f"MLP with {name}, {words}", workloads.mlp(activation, layers))
            for layers, words in ((1, "one hidden layer"), (2, "two hidden layers"))
            for name, activation in (("tanh", "tanh"), ("ReLU", "relu"))
        ),
        ("Logistic regression", workloads.LOGISTIC),
    ]
    for name, workload in models:
        yield _against_jax(name, workload)


def least_squares() -> Iterator[Row]:
    yield _against_jax("Least squares", workloads.LEAST_SQUARES)
    yield _against_jax("Least squares", workloads.LEAST_SQUARES.widely())


def _on_threads(count: int, work: Callable[[], object]) -> None:
    if torch.get_num_threads() != count:
        torch.set_num_threads(count)
    work()


def _two_threads(figure: str, work: Callable[[], object]) -> Row:
    works = [partial(_on_threads, count, work) for count in (2, 1)]
    two, one = medians(works, 11, 0.1, clock=time.perf_counter)
    ratio = f"{one / two:.2f}× as fast"
    return Row(f"Two threads: {figure}", _ms(two), f"one thread {_ms(one)}", ratio)


def threads() -> Iterator[Row]:
    lenet = started(MNIST._replace(shard=250))
    x = lenet.now.state["x"]
    yield _two_threads(f"LeNet; {_sizes(MNIST)}", lenet.step)
    yield _two_threads("LeNet's metrics on 2,000 images", lambda: lenet.evaluator(x, x))
    for name, workload in (
        ("the paper's MLP", A9A.widely()),
        ("the paper's MLP", A9A),
        ("least squares", workloads.LEAST_SQUARES),
    ):
        yield _two_threads(f"{name}; {_sizes(workload)}", started(workload).step)


def autograd() -> Iterator[Row]:
    for name, workload, fast in (
        ("A module with its own `forward`", OWN.widely(), True),
        ("The same", OWN, True),
        ("The same with dropout", Workload(lambda: workloads.Own(0.1)), True),
        ("The same without dropout, agent by agent", OWN, False),
    ):
        loop = started(workload, fast=fast)
        baseline = Baseline(loop.task)
        if not loop.task.module.dropout:
            check_same_update(loop, baseline)
        ours, plain = medians([loop.step, baseline.step], 15, 0.05)
        figure, ratio = f"{name}; {_sizes(workload)}", f"{plain / ours:.2f}× as fast"
        yield Row(figure, _ms(ours), f"baseline {_ms(plain)}", ratio)


def operations() -> Iterator[Row]:
    ours, looped = (workloads.operations_on_meta(MNIST, fast) for fast in (True, False))
    figure = "LeNet on the meta device: operations in an iteration"
    yield Row(figure, str(ours), f"agent by agent {looped}", f"{looped / ours:.1f}× fewer")


def _metrics(name: str, workload: Workload) -> Row:
    loop = started(workload)
    x, problem = loop.now.state["x"], loop.problem
    works = lambda: loop.evaluator(x, x), lambda: problem.gradient(x, problem.draw(BATCH))
    evaluation, gradient = medians(works, 11, 0.05)
    ours, training = 1e6 * evaluation / (AGENTS * workload.shard), 1e6 * gradient / (AGENTS * BATCH)
    figure, against = f"{name}: the metrics, for each sample", f"training {training:.3g} µs"
    return Row(figure, f"{ours:.3g} µs", against, f"{ours / training:.2f}×")


def metrics() -> Iterator[Row]:
    yield _metrics("a9a", A9A)
    yield _metrics("MNIST", MNIST)


def ranks() -> Iterator[Row]:
    try:
        launcher = local_launcher()
    except DstormError as error:
        raise RuntimeError(error) from None
    lines = output_of([launcher, "-n", 2, *CHILD, "ranks"]).splitlines()
    for name, line in zip(("a9a", "A module with its own `forward`"), lines, strict=True):
        one, two = map(float, line.split())
        ratio = f"{one / two:.2f}× faster"
        yield Row(f"{name} on 2 ranks: an iteration", _ms(two), f"1 rank {_ms(one)}", ratio)


def scaling() -> Iterator[Row]:
    small, large = medians([ring(128).step, ring(1024).step], 11, 0.1)
    figure, ratio = "A ring of 1,024 agents", large / small
    against = f"128 agents {_ms(small)}"
    yield Row(f"{figure}: an iteration", _ms(large), against, f"{ratio:.1f}×")
    least, small, large = (peak_bytes([*CHILD, "ring", agents]) / 1e6 for agents in (3, 128, 1024))
    ratio = (large - least) / (small - least)
    sizes = f"{large - least:.0f} MB", f"128 agents {small - least:.0f} MB"
    yield Row(f"{figure}: memory above a ring of 3", *sizes, f"{ratio:.1f}×")


def links() -> Iterator[Row]:
    top = {"compression": {"kind": "top_k", "share": 0.05}}
    plain, ours = medians([started(A9A).step, started(A9A, network=top).step], 30, 0.1)
    against = f"plain {_ms(plain)}"
    yield Row("a9a with top-5%: an iteration", _ms(ours), against, f"{ours / plain:.2f}×")
    for name, network in ("top-5%", top), ("top-5% and 30% failures", top | {"link_failure": 0.3}):
        small, large = medians([ring(128, network).step, ring(1024, network).step], 5, 0.1)
        figure, against = f"A ring of 1,024 agents with {name}", f"128 agents {_ms(small)}"
        yield Row(f"{figure}: an iteration", _ms(large), against, f"{large / small:.1f}×")


def _write_idx(path: Path, values: np.ndarray) -> None:
    header = bytes([0, 0, 8, values.ndim]) + np.array(values.shape, ">u4").tobytes()
    path.write_bytes(header + values.tobytes())


def memory() -> Iterator[Row]:
    random = np.random.default_rng(0)
    data = {"format": "idx", "scale": {"mean": 128, "std": 74}, "shape": [1, 28, 28]}
    experiment = {
        "data": data,
        "graph": {"kind": "ladder", "agents": AGENTS},
        "model": {"kind": "lenet"},
        "budget": {"iterations": 20},
        "methods": {"v2": {"kind": "deepstorm", "batch": BATCH, "step": 0.1}},
    }
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for part, rows in ("train", 60_000), ("test", 10_000):
            data |= {part: f"{part}-images", f"{part}_labels": f"{part}-labels"}
            _write_idx(folder / f"{part}-images", random.integers(0, 256, (rows, 28, 28), np.uint8))
            _write_idx(folder / f"{part}-labels", random.integers(0, 10, rows, np.uint8))
        study = folder / "study.yaml"
        study.write_text(json.dumps({"name": "memory", "experiments": {"mnist": experiment}}))
        run = ["--experiment", "mnist", "--method", "v2", "--seed", 0, "--out", folder / "run"]
        peak = peak_bytes([DSTORM, "train", study, *run]) / 1e9
    yield Row("MNIST: peak memory of a run", f"{peak:.2f} GB", "", "")


def start_up() -> Iterator[Row]:
    seconds = wall_seconds([DSTORM, "--help"], 7)
    yield Row("`dstorm --help`", f"{seconds:.2f} s", "", "")


ROWS: dict[str, Callable[[], Iterator[tuple[str, ...]]]] = {
    row.__name__.replace("_", "-"): row
    for row in (
        a9a,
        mnist,
        jax,
        least_squares,
        full_batch,
        reference,
        threads,
        autograd,
        operations,
        metrics,
        ranks,
        scaling,
        links,
        memory,
        large_models,
        reading,
        sparse,
        studies,
        start_up,
    )
}
