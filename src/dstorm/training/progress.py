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
"""Is called with the share of the budget that is spent, and the training loss."""


class Progress:
    """Shows how far a run is. Call `show` in every iteration: it writes only now and then."""

    def __init__(
        self, label: str, out: TextIO | None = None, listener: Listener | None = None
    ) -> None:
        self.label = label
        self.out = out or sys.stderr
        self.listener = listener
        self.interval = BAR_SECONDS if self.out.isatty() else LINE_SECONDS
        self.first_call: tuple[float, float] | None = None
        """Its time and the share spent by then. A resumed run's speed counts from there."""
        self.shown_at = time.monotonic()
        self.listener_called_at = -LISTENER_SECONDS
        self.bar = None
        if self.out.isatty():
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
            self.bar_task = self.bar.add_task("", total=1, label=label)

    def show(self, iteration: int, spent: float, loss: float) -> None:
        """`spent` is the share of the budget; 0 where the end is unknown."""
        now = time.monotonic()
        self.first_call = self.first_call or (now, spent)
        if self.listener and now - self.listener_called_at >= LISTENER_SECONDS:
            self.listener_called_at = now
            self.listener(spent, loss)
        if now - self.shown_at < self.interval:
            return
        self.shown_at = now
        text = f"iteration {iteration:,}, train loss {loss:.4g}"
        first_time, first_spent = self.first_call
        if spent > first_spent:
            left = (now - first_time) * max(0, 1 - spent) / (spent - first_spent)
            text += f", {spent:.0%} done, {timedelta(seconds=round(left))} left"
        if self.bar:
            self.bar.start()
            self.bar.update(self.bar_task, completed=spent, description=text, refresh=True)
        else:
            print(f"{self.label}: {text}", file=self.out, flush=True)

    def close(self) -> None:
        if self.bar:
            self.bar.stop()
