"""How a study is going: one live display on a terminal, and a line now and then elsewhere."""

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
from dstorm.jobs import state
from dstorm.jobs.snakemake.reporting import Notice, Watched

LINE_SECONDS = 10
"""Between lines; or a tenth of the time so far, up to an hour."""


class Tally:
    """The state of a call's jobs. Those that are done are not looked at again."""

    def __init__(self, notice: Notice, root: Path) -> None:
        self.study, self.root = notice.study, root
        self.open = dict.fromkeys(notice.jobs, state.State("waiting"))
        self.total = sum(job.is_run for job in notice.jobs)
        self.origin: tuple[float, float] | None = None

    def update(self) -> None:
        states = {job: job.state(self.root) for job in self.open}
        self.open = {job: now for job, now in states.items() if now.name != "done"}
        if self.origin is None and any(job.is_run for job in self.among("running")):
            self.origin = time.monotonic(), self.spent()

    def among(self, name: str) -> list[Watched]:
        return [job for job, now in self.open.items() if now.name == name]

    def done(self) -> int:
        return self.total - sum(job.is_run for job in self.open)

    def spent(self) -> float:
        """In runs."""
        return self.done() + sum(now.spent for now in self.open.values())

    def to_come(self) -> float:
        runs = (now for job, now in self.open.items() if job.is_run and now.name != "failed")
        return sum(max(0, 1 - now.spent) for now in runs)

    def headline(self) -> str:
        text = f"{self.study}: {self.done()} of {self.total} runs done"
        if failed := len(self.among("failed")):
            text += f", {failed} failed"
        if self.done() == self.total:
            return f"{text}; drawing" if self.total else f"{self.study}: drawing"
        if self.origin and (gained := self.spent() - self.origin[1]) > 0:
            left = (time.monotonic() - self.origin[0]) * self.to_come() / gained
            text += f", about {timedelta(seconds=round(left))} left"
        return text

    def news_of(self, job: Watched) -> str:
        now = self.open[job]
        if now.loss is None:
            said = state.last_words((self.root / job.result).parent)
            return "compiling" if "compiling" in said.lower() else "starting" * job.is_run
        return f"{now.spent:4.0%}  loss {now.loss:.4g}"


class Display:
    def __init__(self) -> None:
        self.console = Console(stderr=True, force_terminal=sys.stderr.isatty() and None)
        self.live = Live(console=self.console, transient=True, auto_refresh=False)
        self.begun = self.next_line = time.monotonic()

    def say(self, line: str) -> None:
        self.console.print(Text(one_line(line)), soft_wrap=True)

    def show(self, tally: Tally | None, stopping: bool) -> None:
        if self.console.is_interactive:
            self.live.start()
            self.live.update(self._picture(tally, stopping), refresh=True)
        elif tally and not stopping and (now := time.monotonic()) >= self.next_line:
            self.next_line = now + min(max(LINE_SECONDS, (now - self.begun) / 10), 3600)
            runs = [
                f"{job.title}: {tally.news_of(job)}" for job in tally.among("running") if job.is_run
            ]
            self.say(" | ".join(" ".join(part.split()) for part in [tally.headline(), *runs[:2]]))

    def _picture(self, tally: Tally | None, stopping: bool) -> RenderableType:
        if stopping or not tally:
            return Text("saving the running runs…" if stopping else "checking the study…", "dim")
        rows = Table.grid(padding=(0, 2))
        rows.add_column(no_wrap=True, max_width=max(10, self.console.width - 26))
        rows.add_column(no_wrap=True)
        running, room = tally.among("running"), max(1, min(12, self.console.height - 5))
        for job in running[:room]:
            rows.add_row(Text(f"  {job.title}"), Text(tally.news_of(job)))
        if len(running) > room:
            rows.add_row(Text(f"  and {len(running) - room} more", "dim"))
        bar = ProgressBar(tally.total or 1, tally.spent(), width=min(60, self.console.width))
        return Group(Text(tally.headline(), "bold"), Group(bar, Text()), rows)

    def close(self) -> None:
        self.live.stop()
