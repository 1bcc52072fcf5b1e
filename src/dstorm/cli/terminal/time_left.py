"""Estimating how long a study's runs will still take.

A run's size is its budget. The seconds that a unit of size takes are measured for each method, and
a method that has not run yet is taken to be as fast as the others on its problem. Nothing is
guessed across problems, since one can be a thousand times slower than another.
"""

from collections import defaultdict
from dataclasses import dataclass

from dstorm.jobs.snakemake.reporting import WatchedJob
from dstorm.jobs.state import State

MEASURED_SECONDS = 5
"""A speed counts after this much training. Runs note their progress only once in a second."""


@dataclass
class _Measurement:
    seconds: float = 0.0
    size_done: float = 0.0

    def is_sound(self) -> bool:
        return self.seconds >= MEASURED_SECONDS and self.size_done > 0


class TimeLeft:
    def __init__(self) -> None:
        self._states: dict[WatchedJob, State] = {}
        self._time = 0.0
        self._of_problem: dict[str, _Measurement] = {}
        self._of_method: dict[tuple[str, str], _Measurement] = defaultdict(_Measurement)
        # Their ratio is the number of runs that go side by side.
        self._run_seconds = 0.0
        self._busy_seconds = 0.0

    def observe(self, time: float, states: dict[WatchedJob, State]) -> None:
        """`states` has every job that was unfinished at the last call."""
        before = self._states
        self._states = {job: now for job, now in states.items() if job.is_run}
        passed = time - self._time if before else 0.0
        self._time = time
        running = sum(now.name == "running" for now in self._states.values())
        self._run_seconds += passed * running
        self._busy_seconds += passed if running else 0.0

        advanced = set()
        for job, now in self._states.items():
            gained = now.spent - before.get(job, now).spent
            if gained > 0:
                advanced.add(job.problem)
            if job.problem in self._of_problem and (gained > 0 or now.name == "running"):
                for one in (self._of_problem[job.problem], self._of_method[_method_key(job)]):
                    one.seconds += passed if now.name == "running" else 0.0
                    one.size_done += max(gained, 0) * job.size
        # Measuring begins only now, which leaves out the first run's imports and compilation.
        for problem in advanced:
            self._of_problem.setdefault(problem, _Measurement())

    def seconds(self) -> float | None:
        """None as long as any run that is left has a problem whose speed is unknown."""
        each_run = []
        for job, now in self._states.items():
            if now.name in ("done", "failed"):
                continue
            measured = self._of_method[_method_key(job)]
            if not measured.is_sound():
                measured = self._of_problem.get(job.problem, measured)
            if not measured.is_sound():
                return None
            size_left = max(0, 1 - now.spent) * job.size
            each_run.append(size_left * measured.seconds / measured.size_done)
        if not each_run:
            return None
        side_by_side = self._run_seconds / self._busy_seconds
        return max(sum(each_run) / side_by_side, *each_run)


def _method_key(job: WatchedJob) -> tuple[str, str]:
    return job.problem, job.method
