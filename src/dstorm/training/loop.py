"""The training loop: it steps the method, records the metrics, and decides when to stop."""

import logging
import time
from collections import deque
from contextlib import ExitStack
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dstorm.base import stopping
from dstorm.base.errors import DstormError
from dstorm.problem.problem import NeedsAllData
from dstorm.problem.samples.sampling import Streams
from dstorm.training.devices import keep_freed_memory, synchronize
from dstorm.training.evaluation.metrics import ZERO
from dstorm.training.progress import Listener, Progress
from dstorm.training.storage.checkpoint import Checkpoint, Snapshot, split_state
from dstorm.training.task import Task, cost_so_far

DIVERGED = 1e8
"""A run has diverged once its loss or consensus is not finite, or this times its first loss."""
WATCH = 10
"""Iterations between a watchful run's looks for divergence."""
IDLE_ITERATIONS = 1000
STREAM_POLL = 8
"""Iterations between the meetings at which ranks learn that a stream has ended."""


@dataclass
class Outcome:
    history: list[dict[str, float]]
    weights: Tensor
    """The trained model, as one row."""
    status: str
    """`finished`, `diverged`, or `stream ended`."""
    agents: Tensor
    """The local agents' rows before mixing, which have the zeros."""
    follows_budget: bool = True

    def nonzeros_pct(self) -> float:
        return 100 * int((self.weights.abs() > ZERO).sum()) / len(self.weights)


def run(
    task: Task,
    checkpoint: Checkpoint | None = None,
    label: str | None = None,
    listener: Listener | None = None,
    watchful: bool = False,
) -> Outcome:
    """Train on every rank of the task's world. With a `label`, rank 0 shows progress.

    A `watchful` run stops soon after it diverges, at the price of a collective now and then."""
    with ExitStack() as stack:
        progress = Progress(label, listener=listener) if label and task.world.rank == 0 else None
        if progress:
            stack.callback(progress.close)
        if checkpoint:
            stack.enter_context(stopping.requests.caught())
        torch.set_flush_denormal(True)  # values that decay towards zero would slow every step
        stack.callback(torch.set_flush_denormal, False)
        try:
            return Loop(task, watchful).run(checkpoint, progress)
        except NeedsAllData:
            name = task.method.kind or type(task.method).__name__
            raise DstormError(
                f"{name}, with these settings, needs gradients on an agent's whole data, which a"
                " stream cannot give: pass tensors, or take a method that only draws batches"
            ) from None


class Loop:
    def __init__(self, task: Task, watchful: bool = False) -> None:
        self.task, self.watchful = task, watchful
        given: tuple[str, float] = task.budget.given() if task.budget else ("", 1)
        self.measure, self.limit = given
        self.start, self.problem, self.network, self.evaluate = task.assemble()
        keep_freed_memory(self.start)
        self.now = Snapshot(0, {}, self.problem.counts, self.network.counts, 0.0, [], "running")
        self.stream_end = _StreamEnd(self) if isinstance(task.data, Streams) else None
        self.clock = time.perf_counter()

    def run(self, checkpoint: Checkpoint | None, progress: Progress | None) -> Outcome:
        own = self.task.world.agents(self.task.topology.agents)
        buffers = self.evaluate.autograd.buffers
        self.begin()
        if checkpoint and (saved := checkpoint.load(own, self.snapshot())):
            self.now, self.problem.last_prox = saved, saved.last_prox
            self.problem.counts, self.network.counts = saved.problem_counts, saved.network_counts
            buffers.restore(saved.buffers)
            self.network.restore(saved.network, saved.iteration)
            saved.network = {}
            self.problem._told_budget = saved.follows_budget
            if saved.status == "finished" and self._spent() < 1:
                self._reopen()
            self.clock = time.perf_counter()
        now = self.now
        while now.status == "running":
            self.step()
            if checkpoint and (now.status != "running" or checkpoint.due()):
                self._stop_clock()
                checkpoint.save(self.snapshot())
                self.clock = time.perf_counter()
            if progress:
                progress.show(now.iteration, self._spent(), now.history[-1]["train_loss"])
        weights = self.evaluate.average(now.state["output" if "output" in now.state else "x"])
        self.evaluate.average_buffers()
        last, x = self.problem.last_prox, now.state["x"]
        agents = last if last is not None and last.shape == x.shape else x
        return Outcome(now.history, weights, now.status, agents, self.problem._told_budget)

    def _reopen(self) -> None:
        """The budget has been raised. The last record may have been taken only as the last."""
        self.now.status, last = "running", self.now.history.pop()
        if self._due():
            self.now.history.append(last)

    def snapshot(self) -> Snapshot:
        buffers = self.evaluate.autograd.buffers.stacked()
        return replace(
            self.now,
            buffers=buffers,
            last_prox=self.problem.last_prox,
            network=self.network.state(),
            follows_budget=self.problem._told_budget,
        )

    def begin(self) -> None:
        self.clock = time.perf_counter()
        self.now.state = self.task.method.init(self.start, self.problem, self.network)
        self.network.end_iteration()
        split_state(self.now.state)
        if self.stream_end and self.stream_end.reached(meeting=True):
            raise DstormError("a stream ended before it gave the first batch")
        self._record()
        if self.now.status == "diverged" and self.start.itemsize < 4:
            raise DstormError("the first loss is not finite in half precision: use model.float()")
        if self.now.status == "diverged" and self.task.world.rank == 0:
            logging.getLogger("dstorm").warning(
                "the loss is not finite before any step: look for NaN in the data or the start"
            )

    def step(self) -> None:
        now = self.now
        now.state = self.task.method.update(now.state, now.iteration, self.problem, self.network)
        self.network.end_iteration()
        now.iteration += 1
        if (spent := self._spent()) >= 1:
            now.status = "finished"
        elif now.iteration == IDLE_ITERATIONS and spent == 0 and self.task.budget:
            lack = (
                "draws no samples" if self.measure in ("passes", "gradients") else "sends nothing"
            )
            raise DstormError(f"the method {lack}, so a budget in {self.measure} would never end")
        recording = now.status != "running" or self._due()
        if self.stream_end and self.stream_end.reached(recording):
            now.status = "stream ended"
            recording = now.history[-1]["iteration"] < now.iteration
        if recording:
            self._record()
        elif self.watchful and now.iteration % WATCH == 0:
            self._look_for_divergence()

    def _due(self) -> bool:
        every = self.task.setup.record_every
        if isinstance(every, int):
            return self.now.iteration % every == 0
        measure, gap = every.given()
        return int(self._cost(measure) / gap + 1e-9) > int(
            self.now.history[-1][measure] / gap + 1e-9
        )

    def _cost(self, measure: str) -> float:
        if measure == "iterations":
            return self.now.iteration
        return cost_so_far(measure, self.problem, self.network)

    def _spent(self) -> float:
        return self._cost(self.measure) / self.limit if self.measure else 0.0

    def _look_for_divergence(self) -> None:
        """Between records, by the weights alone. The record then decides, as it always does."""
        huge = not float(self.now.state["x"].abs().max()) < DIVERGED
        if any(self.task.world.all_gather(huge)):
            self.watchful = False
            self._record()
            if self.now.status == "running":
                self.now.history.pop()

    def _stop_clock(self) -> None:
        synchronize(self.start.device)
        self.now.seconds += time.perf_counter() - self.clock

    def _record(self) -> None:
        self._stop_clock()
        now, last_prox = self.now, self.problem.last_prox
        split_state(now.state)
        x = now.state["x"]
        record = {
            "iteration": now.iteration,
            **self.evaluate(x, x if last_prox is None else last_prox),
            "passes": self.problem.passes(),
            "gradients": self.problem.counts["gradients"],
            **self.network.counts,
            "seconds": now.seconds,
        }
        now.history.append(record)
        limit = DIVERGED * max(1.0, abs(now.history[0]["train_loss"]))
        if not (abs(record["train_loss"]) < limit and record["consensus"] < limit):  # or NaN
            now.status = "diverged"
        self.clock = time.perf_counter()


class _StreamEnd:
    """Takes every rank back to the last iteration for which all agents had their samples.

    A reduction in each iteration would say so at once, but iterations may use none. So the few
    states since the last meeting are kept.
    """

    def __init__(self, loop: Loop) -> None:
        self.loop = loop
        self.recent: deque = deque(maxlen=STREAM_POLL + 1)
        self.last_whole = -1

    def reached(self, meeting: bool) -> bool:
        loop, now, task = self.loop, self.loop.now, self.loop.task
        buffers = loop.evaluate.autograd.buffers
        counts = dict(now.problem_counts), dict(now.network_counts)
        self.recent.append(
            (now.iteration, now.state, loop.problem.last_prox, *counts, buffers.stacked())
        )
        if not task.data.ended:
            self.last_whole = now.iteration
        if not meeting and now.iteration % STREAM_POLL:
            return False
        last_whole = min(task.world.all_gather(self.last_whole))
        if last_whole == now.iteration:
            return False
        if last_whole >= 0:
            kept = self.recent[last_whole - now.iteration - 1]
            now.iteration, now.state, loop.problem.last_prox = kept[:3]
            now.problem_counts.update(kept[3])
            now.network_counts.update(kept[4])
            buffers.restore(kept[5])
        return True
