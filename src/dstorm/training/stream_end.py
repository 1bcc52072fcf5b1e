"""Ending a run on streams at the same iteration on every rank."""

from collections import deque

from dstorm.problem.buffers import Buffers
from dstorm.problem.problem import Problem
from dstorm.training.storage.checkpoint import Snapshot
from dstorm.training.task import Task

STREAM_POLL_EVERY = 8
"""Iterations between the times at which ranks tell each other whether a stream has ended."""


class StreamEnd:
    """Takes every rank back to the last iteration for which all agents had their samples.

    A reduction in each iteration would say so at once, but an iteration needs no other global
    communication. So ranks poll now and then, and keep the few states since the last poll.
    """

    def __init__(self, task: Task, now: Snapshot, problem: Problem, buffers: Buffers) -> None:
        self.task = task
        self.now = now
        self.problem = problem
        self.buffers = buffers
        self.recent: deque[Snapshot] = deque(maxlen=STREAM_POLL_EVERY + 1)
        self.last_complete = -1
        """The last iteration for which this rank's agents had all their samples."""

    def reached(self, must_know: bool) -> bool:
        """Call after every iteration. Unless `must_know`, the answer may lag by a few."""
        now = self.now
        self.recent.append(self._copy_of_now())
        if not self.task.data.ended:
            self.last_complete = now.iteration
        if not must_know and now.iteration % STREAM_POLL_EVERY:
            return False
        last_complete = min(self.task.world.all_gather(self.last_complete))
        if last_complete == now.iteration:
            return False
        if last_complete >= 0:
            self._go_back_to(self.recent[last_complete - now.iteration - 1])
        return True

    def _copy_of_now(self) -> Snapshot:
        now = self.now
        return Snapshot(
            iteration=now.iteration,
            state=now.state,
            problem_counts=dict(now.problem_counts),
            network_counts=dict(now.network_counts),
            seconds=now.seconds,
            history=now.history,
            status=now.status,
            buffers=self.buffers.stacked(),
            last_prox=self.problem.last_prox,
        )

    def _go_back_to(self, earlier: Snapshot) -> None:
        now = self.now
        now.iteration = earlier.iteration
        now.state = earlier.state
        now.problem_counts.update(earlier.problem_counts)
        now.network_counts.update(earlier.network_counts)
        self.problem.last_prox = earlier.last_prox
        self.buffers.restore(earlier.buffers)
