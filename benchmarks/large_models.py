"""D-PSGD on larger models, beside a plain PyTorch loop with one module for each agent.

python benchmarks/large_models.py [CASE ...]    # or: python benchmarks/run.py large-models

Each side runs in a new process on one thread. Times are CPU time. Memory is the peak above what the
process holds after its imports and its data, as Linux reports it.
"""

import copy
import json
import statistics
import sys
import time
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import pandas  # noqa: F401, so that neither side's figures include this import
import torch
from timing import output_of
from torch import Tensor, nn

import dstorm.api
from dstorm.problem.resnet import Block
from dstorm.training.loop import Loop

AGENTS = 4
BATCH = 8
STEP = 0.01
CLASSES = 10
TOKENS = 32
CHEAP_RECORDS = {"rows": 64, "stationarity": False}
Shards = list[tuple[Tensor, Tensor]]


class Case(NamedTuple):
    model: str
    width: int
    rows: int
    """Of each agent."""
    iterations: int


CASES = {
    "transformer": Case("Transformer", width=96, rows=128, iterations=15),
    "transformer-data": Case("Transformer", width=96, rows=1280, iterations=15),
    "transformer-parameters": Case("Transformer", width=448, rows=128, iterations=5),
    "resnet": Case("ResNet-20", width=16, rows=64, iterations=9),
    "resnet-data": Case("ResNet-20", width=16, rows=640, iterations=5),
    "resnet-parameters": Case("ResNet-20", width=51, rows=64, iterations=3),
}


class Figures(NamedTuple):
    iteration: float
    peak_mb: float
    start: float = 0.0
    """The seconds before the first iteration."""


class TextClassifier(nn.Module):
    """Two encoder layers. The vocabulary grows with the width."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.tokens = nn.Embedding(vocabulary(width), width)
        self.positions = nn.Parameter(torch.zeros(TOKENS, width))
        layer = nn.TransformerEncoderLayer(width, 4, 4 * width, dropout=0, batch_first=True)
        self.encoder = nn.TransformerEncoder(layer, num_layers=2)
        self.classes = nn.Linear(width, CLASSES)

    def forward(self, ids: Tensor) -> Tensor:
        return self.classes(self.encoder(self.tokens(ids) + self.positions).mean(1))


def vocabulary(width: int) -> int:
    return 7000 + 10 * width


def resnet20(width: int) -> nn.Module:
    """A width of 16 gives the usual network."""
    widths = [width] * 4 + [2 * width] * 3 + [4 * width] * 3
    stem = [nn.Conv2d(3, width, 3, padding=1, bias=False), nn.BatchNorm2d(width), nn.ReLU()]
    blocks = [Block(before, after, nn.BatchNorm2d) for before, after in pairwise(widths)]
    head = [nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(4 * width, CLASSES)]
    return nn.Sequential(*stem, *blocks, *head)


def build(case: Case) -> nn.Module:
    return TextClassifier(case.width) if case.model == "Transformer" else resnet20(case.width)


def make_shards(case: Case) -> Shards:
    if case.model == "Transformer":
        inputs = torch.randint(vocabulary(case.width), (AGENTS, case.rows, TOKENS))
    else:
        inputs = torch.randn(AGENTS, case.rows, 3, 32, 32)
    return list(zip(inputs, torch.randint(CLASSES, (AGENTS, case.rows)), strict=True))


def plain_iteration(modules: list[nn.Module], shards: Shards) -> None:
    """x⁺ = W x − α g, on a ring whose weights are all 1/3."""
    for module, (inputs, labels) in zip(modules, shards, strict=True):
        batch = torch.randint(len(labels), (BATCH,))
        module.zero_grad()
        nn.functional.cross_entropy(module(inputs[batch]), labels[batch]).backward()
    with torch.no_grad():
        for copies in zip(*(module.parameters() for module in modules), strict=True):
            sums = [(copies[i - 2] + copies[i - 1]).add_(copies[i]) for i in range(AGENTS)]
            for i, total in enumerate(sums):
                weights = copies[i - 1]
                torch.div(total, 3, out=weights).sub_(weights.grad, alpha=STEP)


def plain_loop(module: nn.Module, shards: Shards, iterations: int) -> tuple[float, float]:
    """The median time of an iteration, and the time before the first."""
    began = time.process_time()
    modules = [module] + [copy.deepcopy(module) for _ in range(AGENTS - 1)]
    clock = [time.process_time()]
    for _ in range(iterations):
        plain_iteration(modules, shards)
        clock.append(time.process_time())
    return statistics.median(end - start for start, end in pairwise(clock)), clock[0] - began


def dstorm_runs(module: nn.Module, shards: Shards, iterations: int) -> tuple[float, float]:
    """The same from two runs: one with cheap records, and then one with the usual records."""
    spans = []
    step = Loop.step

    def timed_step(loop: Loop) -> None:
        start = time.process_time()
        step(loop)
        spans.append((start, time.process_time()))

    began = time.process_time()
    with patch.object(Loop, "step", timed_step):
        for measure, budget in (CHEAP_RECORDS, 1), (None, iterations + 1):
            dstorm.train(
                module,
                shards,
                graph={"kind": "ring", "agents": AGENTS},
                method={"kind": "dpsgd", "step": STEP, "schedule": "constant", "batch": BATCH},
                iterations=budget,
                batch_norm="local",
                measure=measure,
                execution={"device": "cpu"},
                progress=False,
            )
    without_records = spans[1:-1]  # a run's last step takes a record
    return statistics.median(end - start for start, end in without_records), spans[0][0] - began


def memory_mb(name: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(name)) * 1024 / 1e6


def measure_here(case: Case, side: str) -> Figures:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    shards = make_shards(case)
    before = memory_mb("VmRSS")
    train = plain_loop if side == "plain" else dstorm_runs
    iteration, start = train(build(case), shards, case.iterations)
    return Figures(iteration, memory_mb("VmHWM") - before, start)


def large_models(names: list[str] | None = None) -> Iterator[tuple[str, ...]]:
    """Rows for the table of `run.py`."""
    for name in names or CASES:
        case = CASES[name]
        ours, plain = (
            Figures(*json.loads(output_of([sys.executable, __file__, "--side", side, name])))
            for side in ("dstorm", "plain")
        )
        millions = sum(parameter.numel() for parameter in build(case).parameters()) / 1e6
        title = f"{case.model}, {millions:.2g}M parameters, {AGENTS} × {case.rows:,} rows"
        yield (
            f"{title}: an iteration",
            f"{1000 * ours.iteration:.0f} ms",
            f"plain loop {1000 * plain.iteration:.0f} ms",
            f"{ours.iteration / plain.iteration:.2f}× the time",
        )
        bound = 1.5 * plain.peak_mb + 100
        yield (
            f"{title}: peak memory",
            f"{ours.peak_mb:.0f} MB",
            f"plain loop {plain.peak_mb:.0f} MB",
            f"{ours.peak_mb / bound:.2f}× (1.5 × that + 100 MB)",
        )
        yield (
            f"{title}: until the first iteration, with cheap records",
            f"{ours.start:.2f} s",
            f"an iteration {1000 * ours.iteration:.0f} ms",
            f"{ours.start / ours.iteration:.1f} iterations",
        )


def main(arguments: list[str]) -> None:
    if arguments[:1] == ["--side"]:
        print(json.dumps(measure_here(CASES[arguments[2]], side=arguments[1])))
        return
    if unknown := [name for name in arguments if name not in CASES]:
        sys.exit(f"no case named {unknown[0]}: choose from {', '.join(CASES)}")
    for cells in large_models(arguments):
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
