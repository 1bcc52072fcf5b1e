"""Checkpoints: one file with every agent's rows, so that it resumes at any rank count."""

import logging
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dstorm.base.errors import DstormError, Interrupted
from dstorm.methods.method import State
from dstorm.network.world import World
from dstorm.training import tensor_file

FORMAT = 1
POLL_SECONDS = 0.5
log = logging.getLogger("dstorm")


@dataclass
class Snapshot:
    """All that a run needs in order to go on. Random streams follow from the counts."""

    iteration: int
    state: State
    problem_counts: dict[str, float]
    network_counts: dict[str, float]
    seconds: float
    history: list[dict[str, float]]
    status: str


class Checkpoint:
    """Saves by time and on SIGTERM. Its methods are collectives.

    Ranks must stop at the same iteration, yet may not agree on it in every iteration, so they meet
    about twice a second, and settle there how many iterations lie before the next meeting.
    """

    def __init__(self, path: Path, fingerprint: str, seconds: float, world: World) -> None:
        self.path, self.fingerprint, self.seconds, self.world = path, fingerprint, seconds, world
        self._saved_at = self._polled_at = time.monotonic()
        self._stride = self._countdown = 1
        self._signalled = self._stopping = False

    @contextmanager
    def catching_sigterm(self) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        before = signal.signal(signal.SIGTERM, lambda *_: setattr(self, "_signalled", True))
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, before or signal.SIG_DFL)

    def due(self) -> bool:
        """Call once an iteration."""
        self._countdown -= 1
        if self._countdown:
            return False
        now = time.monotonic()
        votes = self.world.all_gather(
            (self._signalled, now - self._saved_at, now - self._polled_at)
        )
        self._stopping, unsaved, elapsed = (max(vote) for vote in zip(*votes, strict=True))
        growth = min(2, min(POLL_SECONDS, self.seconds) / max(elapsed, 1e-9))
        self._stride = self._countdown = max(1, int(self._stride * growth))
        self._polled_at = now
        return self._stopping or unsaved >= self.seconds

    def save(self, snapshot: Snapshot) -> None:
        rows, numbers = split_state(snapshot.state)
        blocks = self.world.gather({name: value.cpu().numpy() for name, value in rows.items()})
        if blocks:
            whole = {name: np.concatenate([block[name] for block in blocks]) for name in rows}
            history = snapshot.history
            table = np.array([list(record.values()) for record in history], dtype=np.float64)
            arrays = {"history": table} | {f"state.{name}": value for name, value in whole.items()}
            rest = {**vars(snapshot), "state": numbers, "history": list(history[0])}
            tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
            tensor_file.write(self.path, FORMAT, tensors, {"run": self.fingerprint, "at": rest})
        self._saved_at = time.monotonic()
        if self._stopping and snapshot.status == "running":
            self.world.all_gather(None)  # no rank leaves until the file is whole
            raise Interrupted(
                f"stopped by SIGTERM at iteration {snapshot.iteration}, with a checkpoint saved:"
                " the same command goes on from there"
            )

    def load(self, own: range, device: torch.device) -> Snapshot | None:
        stored = self.world.broadcast(self._read() if self.world.rank == 0 else None)
        if stored is None:
            return None
        arrays, rest = stored
        columns = rest["history"]
        history = [dict(zip(columns, row, strict=True)) for row in arrays.pop("history").tolist()]
        rows = {
            name.removeprefix("state."): torch.tensor(array[own.start : own.stop], device=device)
            for name, array in arrays.items()
        }
        return Snapshot(**{**rest, "state": rest["state"] | rows, "history": history})

    def _read(self) -> tuple[dict[str, np.ndarray], dict[str, Any]] | None:
        if not self.path.exists():
            return None
        try:
            tensors, header = tensor_file.read(self.path, FORMAT)
            if header.get("run") == self.fingerprint:
                log.info(f"resuming from iteration {header['at']['iteration']}")
                return {name: tensor.numpy() for name, tensor in tensors.items()}, header["at"]
            reason = f"{self.path} comes from other settings or data"
        except tensor_file.DamagedFile as error:
            reason = str(error)
        aside = self.path.with_name(f"{self.path.name}.unused-{time.time_ns()}")
        self.path.rename(aside)
        log.warning(f"{reason}; it is kept as {aside.name}, and the run starts afresh")
        return None


def split_state(state: State) -> tuple[dict[str, Tensor], dict[str, float]]:
    """A method's tensors and its numbers. Anything else could not be stored, and is refused."""
    if not isinstance(state, dict) or not isinstance(state.get("x"), Tensor):
        raise DstormError("a method's init and update must return a dict with the iterates as 'x'")
    rows, numbers = {}, {}
    for name, value in state.items():
        if isinstance(value, Tensor) and value.shape[:1] == state["x"].shape[:1]:
            rows[name] = value
        elif isinstance(value, int | float):
            numbers[name] = value
        else:
            raise DstormError(
                f"the method's state '{name}' must be a number, or a tensor with one row for each"
                f" agent, but is {value!r:.60}"
            )
    return rows, numbers
