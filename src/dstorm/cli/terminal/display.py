"""Showing a study's progress: one live display on a terminal, and a line now and then elsewhere."""

import sys
import time
from datetime import timedelta
from pathlib import Path

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from dstorm.base.io.text import one_line
from dstorm.cli.terminal.time_left import TimeLeft
from dstorm.jobs import state
from dstorm.jobs.snakemake.reporting import JobList, WatchedJob

MIN_LINE_SECONDS = 10
MAX_LINE_SECONDS = 3600
"""Off a terminal, the time between lines is a tenth of the time so far, within these limits."""
RUNS_PER_LINE = 2
MAX_ROWS = 12
BAR_WIDTH = 60
DETAIL_WIDTH = 26
"""The columns that are kept free for a run's share and loss."""


class StudyProgress:
    """The state of the jobs in a `JobList`, whose paths begin at `root`."""

    def __init__(self, job_list: JobList, root: Path) -> None:
        self.job_list = job_list
        self.root = root
        self.total_runs = sum(job.is_run for job in job_list.jobs)
        self._unfinished = dict.fromkeys(job_list.jobs, state.State("waiting"))
        self._time_left = TimeLeft()

    def update(self) -> None:
        """Read the jobs' states again, but for those that are done."""
        states = {job: job.state(self.root) for job in self._unfinished}
        self._unfinished = {job: now for job, now in states.items() if now.name != "done"}
        self._time_left.observe(time.monotonic(), states)

    def jobs_that_are(self, state_name: str) -> list[WatchedJob]:
        return [job for job, now in self._unfinished.items() if now.name == state_name]

    def runs_done(self) -> int:
        return self.total_runs - sum(job.is_run for job in self._unfinished)

    def work_done(self) -> float:
        """The number of runs done, in which a run that is half-way counts as a half."""
        return self.runs_done() + sum(now.spent for now in self._unfinished.values())

    def headline(self) -> str:
        study = self.job_list.study
        text = f"{study}: {self.runs_done()} of {self.total_runs} runs done"
        if failed := len(self.jobs_that_are("failed")):
            text += f", {failed} failed"
        if self.runs_done() == self.total_runs:
            return f"{text}; drawing" if self.total_runs else f"{study}: drawing"
        if (seconds := self._time_left.seconds()) is not None:
            text += f", about {timedelta(seconds=round(seconds))} left"
        return text

    def detail(self, job: WatchedJob) -> str:
        """What is shown beside a running job's title."""
        now = self._unfinished[job]
        if now.loss is not None:
            return f"{now.spent:4.0%}  loss {now.loss:.4g}"
        if "compiling" in state.log_summary((self.root / job.result).parent).lower():
            return "compiling"
        return "starting" if job.is_run else ""


class Display:
    def __init__(self) -> None:
        # Variables such as FORCE_COLOR must not turn a log file into a live display.
        self._console = Console(stderr=True, force_terminal=None if sys.stderr.isatty() else False)
        self._live = Live(console=self._console, transient=True, auto_refresh=False)
        self._start_time = time.monotonic()
        self._next_line_time = self._start_time

    def print(self, line: str) -> None:
        self._console.print(Text(one_line(line)), soft_wrap=True)

    def show(self, progress: StudyProgress | None, stopping: bool) -> None:
        """`progress` is None until the first job starts."""
        if self._console.is_interactive:
            self._live.start()
            self._live.update(self._live_view(progress, stopping), refresh=True)
        elif progress and not stopping and time.monotonic() >= self._next_line_time:
            self._print_progress(progress)

    def _print_progress(self, progress: StudyProgress) -> None:
        now = time.monotonic()
        pause = max(MIN_LINE_SECONDS, (now - self._start_time) / 10)
        self._next_line_time = now + min(pause, MAX_LINE_SECONDS)
        runs = [job for job in progress.jobs_that_are("running") if job.is_run]
        parts = [progress.headline()]
        parts += [f"{job.title}: {progress.detail(job)}" for job in runs[:RUNS_PER_LINE]]
        self.print(" | ".join(" ".join(part.split()) for part in parts))

    def _live_view(self, progress: StudyProgress | None, stopping: bool) -> RenderableType:
        if stopping or not progress:
            return Text("saving the running runs…" if stopping else "checking the study…", "dim")
        width, height = self._console.size
        rows = Table.grid(padding=(0, 2))
        rows.add_column(no_wrap=True, max_width=max(10, width - DETAIL_WIDTH))
        rows.add_column(no_wrap=True)
        running = progress.jobs_that_are("running")
        room = max(1, min(MAX_ROWS, height - 5))  # the headline, the bar and the prompt need some
        for job in running[:room]:
            rows.add_row(Text(f"  {job.title}"), Text(progress.detail(job)))
        if len(running) > room:
            rows.add_row(Text(f"  and {len(running) - room} more", "dim"))
        total = progress.total_runs or 1
        bar = ProgressBar(total, progress.work_done(), width=min(BAR_WIDTH, width))
        return Group(Text(progress.headline(), "bold"), Group(bar, Text()), rows)

    def close(self) -> None:
        self._live.stop()
