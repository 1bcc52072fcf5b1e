"""Progress with an estimate of the time left: a bar on a terminal, occasional lines in a log."""

import sys
import time
from collections.abc import Callable
from datetime import timedelta
from typing import TextIO

BAR_SECONDS = 0.2
LINE_SECONDS = 15.0
LISTENER_SECONDS = 1.0
Listener = Callable[[float, float], None]
"""Hears of the share of the budget that is spent, and the loss."""


class Progress:
    def __init__(
        self, label: str, out: TextIO | None = None, listener: Listener | None = None
    ) -> None:
        self.listener, self.told_at = listener, -LISTENER_SECONDS
        self.label, self.out = label, out or sys.stderr
        self.on_terminal = self.out.isatty()
        self.interval = BAR_SECONDS if self.on_terminal else LINE_SECONDS
        self.origin: tuple[float, float] | None = None
        self.shown_at = time.monotonic()
        self.bar = None
        if self.on_terminal:
            from rich import progress
            from rich.console import Console

            self.bar = progress.Progress(
                progress.TextColumn("{task.fields[label]}", markup=False),
                progress.BarColumn(),
                progress.TextColumn("{task.description}", markup=False),
                console=Console(file=self.out),
                auto_refresh=False,
                transient=True,
            )
            self.task = self.bar.add_task("", total=1, label=label)

    def show(self, iteration: int, spent: float, loss: float) -> None:
        """`spent` is the share of the budget; 0 where the end is unknown."""
        now = time.monotonic()
        self.origin = self.origin or (now, spent)  # a resumed run's speed counts from here
        if self.listener and now - self.told_at >= LISTENER_SECONDS:
            self.told_at = now
            self.listener(spent, loss)
        if now - self.shown_at < self.interval:
            return
        self.shown_at = now
        text = f"iteration {iteration:,}, train loss {loss:.4g}"
        if spent > self.origin[1]:
            left = (now - self.origin[0]) * max(0, 1 - spent) / (spent - self.origin[1])
            text += f", {spent:.0%} done, {timedelta(seconds=round(left))} left"
        if self.bar:
            self.bar.start()
            self.bar.update(self.task, completed=spent, description=text, refresh=True)
        else:
            print(f"{self.label}: {text}", file=self.out, flush=True)

    def close(self) -> None:
        if self.bar:
            self.bar.stop()
