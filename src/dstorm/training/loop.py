"""The training loop: it steps the method, records the metrics, and decides when to stop."""

import logging
import os
import time
from contextlib import ExitStack
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dstorm.base import stopping
from dstorm.base.errors import DstormError
from dstorm.base.quantities import COSTS, has_reached
from dstorm.base.randomness import derived_seed
from dstorm.base.seeding import UserGenerators
from dstorm.base.user_code import place
from dstorm.problem.problem import NeedsAllData
from dstorm.problem.samples.sources import Streams
from dstorm.training.devices import keep_freed_memory, release_freed_memory, synchronize
from dstorm.training.evaluation.agent_group import ZERO
from dstorm.training.inactive import update_active_agents
from dstorm.training.progress import Listener, Progress
from dstorm.training.storage.checkpoint import Checkpoint, Snapshot, split_state
from dstorm.training.stream_end import StreamEnd
from dstorm.training.task import Task, cost_so_far

DIVERGED = 1e8
"""A run has diverged once its loss or consensus is not finite, or this times its first loss."""
DIVERGENCE_CHECK_EVERY = 10
"""Iterations between the checks that `check_divergence` asks for."""
HUGE_PARAMETER_BYTES = 2**25
"""The gradient of a larger parameter would split the freed blocks of the state, and so raise the
peak if they were kept. glibc keeps no block of this size for a plain PyTorch loop either."""
IDLE_ITERATIONS = 1000
"""A run that has spent none of its budget after so many iterations is taken never to end."""


@dataclass
class Outcome:
    """What a run leaves on each rank."""

    history: list[dict[str, float]]
    weights: Tensor
    """The trained model, of shape (parameters,)."""
    status: str
    """`finished`, `diverged`, or `stream ended`."""
    agents: Tensor
    """The local agents' rows after the last proximal step, before mixing blurs their zeros."""
    follows_budget: bool = True
    """Whether the method has asked for the budget. If not, a longer run can go on from here."""

    def nonzeros_pct(self) -> float:
        return 100 * int((self.weights.abs() > ZERO).sum()) / len(self.weights)


def run(
    task: Task,
    checkpoint: Checkpoint | None = None,
    label: str | None = None,
    listener: Listener | None = None,
    check_divergence: bool = False,
) -> Outcome:
    """Train until the budget is spent. Every rank must call this.

    Args:
        checkpoint: Where to resume from, and to save to.
        label: If given, rank 0 shows progress under this name, and tells the `listener` of it.
        check_divergence: Check for divergence between records too, which costs some communication.
    """
    with ExitStack() as stack:
        progress = None
        if label and task.world.rank == 0:
            progress = Progress(label, listener=listener)
            stack.callback(progress.close)
        if checkpoint:
            stack.enter_context(stopping.requests.caught())
        stack.enter_context(UserGenerators(task.start.device).kept())
        torch.set_flush_denormal(True)  # values that decay towards zero would slow every step
        stack.callback(torch.set_flush_denormal, False)
        try:
            return Loop(task, check_divergence).run(checkpoint, progress)
        except NeedsAllData:
            name = task.method.kind or type(task.method).__name__
            raise DstormError(
                f"{name}, with these settings, needs gradients on an agent's whole data, which a"
                " stream cannot give: pass tensors, or take a method that only draws batches"
            ) from None


class Loop:
    """One run. Call `run`; or `begin`, and then `step` as often as you like. Every rank must.

    `now` holds the method's state, the history and the status after the latest iteration.
    """

    def __init__(self, task: Task, check_divergence: bool = False) -> None:
        self.task = task
        self.start, self.problem, self.network, self.evaluator = task.assemble()
        if max(part.nbytes for part in self.evaluator.autograd.parameters) <= HUGE_PARAMETER_BYTES:
            keep_freed_memory(self.start)
        self.buffers = self.evaluator.autograd.buffers
        self.now = Snapshot(
            iteration=0,
            state={},
            problem_counts=self.problem.counts,
            network_counts=self.network.counts,
            seconds=0.0,
            history=[],
            status="running",
        )
        self._checks_divergence = check_divergence
        budget: tuple[str, float] = task.budget.given() if task.budget else ("", 1)
        self._budget_cost, self._budget_limit = budget
        self._stream_end = None
        if isinstance(task.data, Streams):
            self._stream_end = StreamEnd(task, self.now, self.problem, self.buffers)
        self._draws = _GlobalDraws(task) if task.users_steps() else None
        self._start_timer()

    def run(self, checkpoint: Checkpoint | None, progress: Progress | None) -> Outcome:
        self._init()
        if checkpoint:
            self._resume_from(checkpoint)
        if not self.now.history:
            self._take_first_record()
        # The end of a stream takes a run back to an earlier state.
        self.problem.may_overwrite_state = self._stream_end is None
        now = self.now
        while now.status == "running":
            self.step()
            if checkpoint and (now.status != "running" or checkpoint.due()):
                self._stop_timer()
                checkpoint.save(self.snapshot())
                self._start_timer()
            if progress:
                progress.show(now.iteration, self._spent(), now.history[-1]["train_loss"])
        return self._outcome()

    def begin(self) -> None:
        """Call the method's `init`, and take the first record."""
        self._init()
        self._take_first_record()

    def _init(self) -> None:
        self._start_timer()
        if self._draws:
            self._draws.seed(0)
        self.now.state = self.task.method.init(self.start, self.problem, self.network)
        self.start = self.task.start  # frees the projected copy, once the method has moved on
        self.network.end_iteration()
        self.check_state()
        if self._stream_end and self._stream_end.reached(must_know=True):
            raise DstormError("a stream ended before it gave the first batch")
        self._stop_timer()

    def _take_first_record(self) -> None:
        self._start_timer()
        self._record()
        has_half_weights = any(part.itemsize < 4 for part in self.evaluator.autograd.parameters)
        if self.now.status == "diverged" and has_half_weights:
            raise DstormError("the first loss is not finite in half precision: use model.float()")
        if self.now.status == "diverged" and self.task.world.rank == 0:
            logging.getLogger("dstorm").warning(
                "the loss is not finite before any step: look for NaN in the data or the start"
            )

    def step(self) -> None:
        """Do one iteration, update the status, and take a record if one is due."""
        now = self.now
        if self._draws:
            self._draws.seed(now.iteration + 1)
        now.state = update_active_agents(
            self.task.method, now.state, now.iteration, self.problem, self.network, self.buffers
        )
        self.network.end_iteration()
        now.iteration += 1
        if self._budget_is_spent():
            now.status = "finished"
        elif now.iteration == IDLE_ITERATIONS and self._spent() == 0 and self.task.budget:
            raise _endless_budget(self._budget_cost)
        recording = now.status != "running" or self._record_is_due()
        if self._stream_end and self._stream_end.reached(must_know=recording):
            now.status = "stream ended"
            recording = now.history[-1]["iteration"] < now.iteration
        if recording:
            self._record()
        elif self._checks_divergence and now.iteration % DIVERGENCE_CHECK_EVERY == 0:
            self._check_for_divergence()

    def check_state(self) -> None:
        """Refuse a state that could not be stored, or that other rank counts would not reach."""
        if self._draws:
            self._draws.check()
        try:
            split_state(self.now.state)
        except DstormError as error:
            method = self.task.method
            name = "update" if self.now.iteration else "init"
            where = place(method, name)
            raise DstormError(f"{type(method).__name__}.{name}{where}: {error}") from None

    def snapshot(self) -> Snapshot:
        """`now`, with what the module, the problem and the network add to a checkpoint."""
        self.check_state()
        return replace(
            self.now,
            buffers=self.buffers.stacked(),
            last_prox=self.problem.last_prox,
            network=self.network.state(),
            follows_budget=self.problem.asked_for_budget,
        )

    def _resume_from(self, checkpoint: Checkpoint) -> None:
        """Go on from the checkpoint, if it has a file of this run."""
        with self.task.seeded("trial record"):
            metrics = self.evaluator.trial(self.now.state["x"], self.task.example)
        self.now.trial_record = self._with_costs(metrics)
        if checkpoint.needs_first_record():
            self._take_first_record()
        local_agents = self.task.world.agents(self.task.topology.agents)
        if saved := checkpoint.load(local_agents, self.snapshot()):
            self._resume(saved)

    def _resume(self, saved: Snapshot) -> None:
        self.problem.last_prox = saved.last_prox
        self.problem.asked_for_budget = saved.follows_budget
        self.problem.counts.update(saved.problem_counts)
        self.network.counts.update(saved.network_counts)
        self.network.restore(saved.network, saved.iteration)
        saved.network = {}  # frees the other ranks' copies
        self.buffers.restore(saved.buffers)
        self.now = saved
        self.now.problem_counts = self.problem.counts
        self.now.network_counts = self.network.counts
        if saved.status == "finished" and not self._budget_is_spent():  # the budget has been raised
            self.now.status = "running"
            last_record = self.now.history.pop()  # it may have been taken only for being the last
            if self._record_is_due():
                self.now.history.append(last_record)
        self._start_timer()

    def _outcome(self) -> Outcome:
        state = self.now.state
        x = state["x"]
        weights = self.evaluator.average(state["output" if "output" in state else "x"])
        self.evaluator.average_buffers()
        last_prox = self.problem.last_prox
        return Outcome(
            history=self.now.history,
            weights=weights,
            status=self.now.status,
            agents=last_prox if last_prox is not None and last_prox.shape == x.shape else x,
            follows_budget=self.problem.asked_for_budget,
        )

    def _cost(self, name: str) -> float:
        if name == "iterations":
            return self.now.iteration
        return cost_so_far(name, self.problem, self.network)

    def _spent(self) -> float:
        """The share of the budget that is used up; 0 if there is no budget."""
        return self._cost(self._budget_cost) / self._budget_limit if self._budget_cost else 0.0

    def _budget_is_spent(self) -> bool:
        if not self._budget_cost:
            return False
        return has_reached(self._cost(self._budget_cost), self._budget_limit)

    def _record_is_due(self) -> bool:
        every = self.task.setup.record_every
        if isinstance(every, int):
            return self.now.iteration % every == 0
        name, gap = every.given()
        at_last_record = self.now.history[-1][COSTS[name].column]
        return _whole_gaps(self._cost(name), gap) > _whole_gaps(at_last_record, gap)

    def _record(self) -> None:
        """Add a row to the history, and stop the run if that shows divergence."""
        self._stop_timer()
        now = self.now
        self.check_state()
        x = now.state["x"]
        before_mixing = x if self.problem.last_prox is None else self.problem.last_prox
        release_freed_memory(x)
        record = self._with_costs(self.evaluator(x, before_mixing))
        release_freed_memory(x)
        now.history.append(record)
        limit = DIVERGED * max(1.0, abs(now.history[0]["train_loss"]))
        if not (abs(record["train_loss"]) < limit and record["consensus"] < limit):  # or NaN
            now.status = "diverged"
        self._start_timer()

    def _with_costs(self, metrics: dict[str, float]) -> dict[str, float]:
        record = {"iteration": self.now.iteration, **metrics}
        for name, cost in COSTS.items():
            is_counted = not cost.needs_clock or name in self.network.counts
            if cost.counted_by != "loop" and is_counted:
                record[cost.column] = self._cost(name)
        return record | {"seconds": self.now.seconds}

    def _check_for_divergence(self) -> None:
        """The first time that a weight is huge, take a record; keep it if it shows divergence."""
        if not self.evaluator.honest.is_below(self.now.state["x"], DIVERGED):
            self._checks_divergence = False
            self._record()
            if self.now.status == "running":
                self.now.history.pop()

    def _start_timer(self) -> None:
        """`seconds` counts training alone, so the timer stops for records and checkpoints."""
        self._timer_started = time.perf_counter()

    def _stop_timer(self) -> None:
        synchronize(self.start.device)
        self.now.seconds += time.perf_counter() - self._timer_started


def _whole_gaps(cost: float, gap: float) -> int:
    """How many multiples of `gap` the cost has reached."""
    nearest = round(cost / gap)
    return nearest if has_reached(cost, nearest * gap) else nearest - 1


def _endless_budget(cost: str) -> DstormError:
    lack = "draws no samples" if COSTS[cost].counted_by == "problem" else "sends nothing"
    return DstormError(f"the method {lack}, so a budget in {cost} would never end")


class _GlobalDraws:
    """The global generators, for a user's method, regulariser and penalty.

    In one process they are seeded by the iteration, so a checkpoint need not hold them. A draw for
    a block of agents cannot be the same at every rank count, so over several ranks it is refused.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self._generators = UserGenerators(task.start.device)
        processes = set(task.world.all_gather((os.uname().nodename, os.getpid())))
        # Ranks that are played by threads share their generators, so these tell nothing.
        self._is_watched = len(processes) > 1
        self._position: object = None

    def seed(self, step: int) -> None:
        """Call before `init`, which is step 0, and before each iteration."""
        if self._task.world.size == 1:
            self._generators.seed(seed_of_step(self._task, step))
        elif step == 0:
            # The same on all ranks, so that they stay in step until they are refused.
            self._generators.seed(0)
            self._position = self._generators.position()

    def check(self) -> None:
        if self._is_watched and self._generators.position() != self._position:
            raise draws_over_ranks(self._task)


def seed_of_step(task: Task, step: int) -> int:
    return derived_seed(task.seed, "global generators", step)


def draws_over_ranks(task: Task) -> DstormError:
    return DstormError(
        f"{' or '.join(task.users_steps())} draws from a global random generator, so its run would"
        " depend on the rank count: use `problem.normal` and `problem.uniform`, or one rank"
    )
