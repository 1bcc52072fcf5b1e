"""Checkpoints: one file with every agent's rows, so that it resumes at any rank count."""

import logging
import math
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dstorm.base import stopping
from dstorm.base.errors import DstormError, Interrupted
from dstorm.methods.method import State
from dstorm.network.transport.world import World
from dstorm.training.evaluation.agent_group import ZERO
from dstorm.training.formats import tensor_file
from dstorm.training.storage.identity import Identity, first_record_difference

FORMAT = 3
"""Format 1 has only `run`, `at`, the state and the history. Format 2 has no trial record and no
`same`, and has the values of `last_prox`. Both are read as they are."""
POLL_SECONDS = 0.05
"""Between polls. Open MPI kills its ranks a quarter of a second after it sends them SIGTERM."""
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
    """`running`, `finished`, `diverged`, or `stream ended`."""
    buffers: dict[str, Tensor] = field(default_factory=dict)
    """The module's, with a row for each local agent, if training updates any."""
    last_prox: Tensor | None = None
    """The result of the latest proximal step, in which zeros are counted. A file may hold only
    where they are."""
    network: dict[str, Tensor] = field(default_factory=dict)
    """`Network.state()`: this rank's part when saved, and all ranks' when loaded."""
    follows_budget: bool = True
    """Whether the method has asked for the budget. If not, a longer run can go on from here."""
    trial_record: dict[str, float] = field(default_factory=dict)
    """The first record, but on a few samples. It spares a resumed run that record on all data."""


class Checkpoint:
    """A run's checkpoint file. Every rank must make the same calls.

    It is due every `seconds`, and on a signal to stop. All ranks must save at the same iteration,
    but agreeing in every iteration would be slow. So they poll each other now and then, and each
    poll settles how many iterations lie before the next.
    """

    def __init__(
        self, path: Path, identity: Identity, seconds: float, world: World, tolerance: float = 2e-3
    ) -> None:
        """`tolerance` is the relative gap that rounding may leave in a gradient or a record."""
        self.tolerance = tolerance
        self.path = path
        self.identity = identity
        self.seconds = seconds
        self.world = world
        self._saved_at = self._polled_at = time.monotonic()
        self._poll_every = self._until_poll = 1  # in iterations
        self._stop_signal = ""

    def due(self) -> bool:
        """Whether to save now. Call this once in every iteration."""
        self._until_poll -= 1
        if self._until_poll:
            return False
        now = time.monotonic()
        # One sum over the ranks spreads both rank 0's times and any rank's signal.
        times = [now - self._saved_at, now - self._polled_at] if self.world.rank == 0 else [0, 0]
        received = [stopping.requests.received == signal for signal in stopping.OF_A_COMMAND]
        sums = self.world.sum(np.array([*times, *received], float))
        since_save, since_poll, *ranks_by_signal = sums.tolist()
        if any(ranks_by_signal):
            self._stop_signal = stopping.OF_A_COMMAND[int(np.argmax(ranks_by_signal))].name
        growth = min(2, min(POLL_SECONDS, self.seconds) / max(since_poll, 1e-9))
        self._poll_every = self._until_poll = max(1, int(self._poll_every * growth))
        self._polled_at = now
        return any(ranks_by_signal) or since_save >= self.seconds

    def save(self, snapshot: Snapshot) -> None:
        """Write the file. Then raise Interrupted, if a signal has asked the run to stop."""
        local_tensors, position = _pack(snapshot)
        position["same"] = self._repeated(local_tensors)
        for name in position["same"]:
            del local_tensors[name]
        if "last_prox" in local_tensors:
            last_prox = local_tensors["last_prox"]
            local_tensors["last_prox"] = (last_prox > ZERO) | (last_prox < -ZERO)
        if tensors := self._gather(local_tensors):
            table = [list(record.values()) for record in snapshot.history]
            tensors["history"] = torch.tensor(table, dtype=torch.float64)
            tensor_file.write(self.path, FORMAT, tensors, self.identity.stored() | {"at": position})
        self._saved_at = time.monotonic()
        if self._stop_signal and snapshot.status == "running":
            self.world.all_gather(None)  # no rank leaves until the file is whole
            raise Interrupted(
                f"stopped by {self._stop_signal} at iteration {snapshot.iteration}, with a"
                " checkpoint saved: the same command goes on from there"
            )

    def needs_first_record(self) -> bool:
        """Whether `load` needs the run's first record, since the file has no trial record."""
        header = self.world.broadcast(tensor_file.peek(self.path) if self.world.rank == 0 else {})
        return not header.get("at", {}).get("trial_record")

    def load(self, local_agents: range, at_start: Snapshot) -> Snapshot | None:
        """The stored snapshot, or None if the run must start afresh.

        `at_start` is this run after `init`, which the stored run must have passed through too.
        It has its trial record, or its first record, or both.
        """
        stored = self.world.broadcast(self._read(at_start) if self.world.rank == 0 else None)
        if stored is None:
            return None
        tensors, position = stored
        saved = _unpack(tensors, position, local_agents, at_start.state["x"].device)
        # A cost or a metric that is newer than the checkpoint is not known.
        saved.problem_counts = _filled_with_nan(saved.problem_counts, at_start.problem_counts)
        saved.network_counts = _filled_with_nan(saved.network_counts, at_start.network_counts)
        columns = at_start.trial_record or at_start.history[0]
        saved.history = [_filled_with_nan(record, columns) for record in saved.history]
        saved.trial_record = at_start.trial_record
        return saved

    def _repeated(self, local: dict[str, Tensor]) -> dict[str, str]:
        """For each name of a tensor that has an earlier name too, on all ranks: that name."""
        first_names: dict[int, str] = {}
        pairs = set()
        for name, rows in local.items():
            if not name.startswith("network."):  # whose tensors have no row for each agent
                pairs.add((name, first_names.setdefault(id(rows), name)))
        on_all_ranks = set.intersection(*self.world.all_gather(pairs))
        return {name: first for name, first in sorted(on_all_ranks) if name != first}

    def _gather(self, local: dict[str, Tensor]) -> dict[str, Tensor] | None:
        """All ranks' rows on rank 0, and None on the others."""
        if self.world.size == 1:
            return local  # without a copy, since the state may fill the memory
        blocks = self.world.gather({name: rows.cpu().clone() for name, rows in local.items()})
        if not blocks:
            return None
        return {name: torch.cat([block[name] for block in blocks]) for name in local}

    def _read(self, at_start: Snapshot) -> tuple[dict[str, Tensor], dict[str, Any]] | None:
        """The tensors and the position. A file that is damaged or another run's is set aside."""
        if not self.path.exists():
            return None
        try:
            tensors, header = tensor_file.read(self.path, FORMAT)
            difference = self._difference(tensors, header, at_start)
            if not difference:
                log.info(f"resuming from iteration {header['at']['iteration']}")
                return tensors, header["at"]
            reason = f"{self.path} comes from other settings or data ({difference})"
        except tensor_file.DamagedFile as error:
            reason = str(error)
        aside = self.path.with_name(f"{self.path.name}.unused-{time.time_ns()}")
        self.path.rename(aside)
        log.warning(f"{reason}; it is kept as {aside.name}, and the run starts afresh")
        return None

    def _difference(
        self, tensors: dict[str, Tensor], header: Any, at_start: Snapshot
    ) -> str | None:
        if difference := self.identity.difference_from(header, self.tolerance):
            return difference
        if any(f"buffers.{name}" not in tensors for name in at_start.buffers):
            return "it lacks the agents' buffers"
        if stored_trial := header["at"].get("trial_record"):
            return first_record_difference(stored_trial, at_start.trial_record, self.tolerance)
        first_record = _history(tensors, header["at"])[0]
        return first_record_difference(first_record, at_start.history[0], self.tolerance)


def _pack(snapshot: Snapshot) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """This rank's tensors by their stored names; and the run's position, the header's `at`."""
    state_rows, state_numbers = split_state(snapshot.state)
    groups = {"state": state_rows, "buffers": snapshot.buffers, "network": snapshot.network}
    tensors = {f"{group}.{name}": groups[group][name] for group in groups for name in groups[group]}
    if snapshot.last_prox is not None and snapshot.last_prox.shape == state_rows["x"].shape:
        tensors["last_prox"] = snapshot.last_prox
    position = vars(snapshot) | {"state": state_numbers, "history": list(snapshot.history[0])}
    del position["buffers"], position["last_prox"], position["network"]
    return tensors, position


def _unpack(
    tensors: dict[str, Tensor], position: dict[str, Any], local_agents: range, device: torch.device
) -> Snapshot:
    """The snapshot that `save` stored, from all ranks' tensors."""

    def local(name: str, rows: Tensor) -> Tensor:
        if not name.startswith(("state.", "buffers.", "last_prox")):
            return rows
        # A part is copied, so that the other ranks' rows can be freed.
        is_part = len(rows) > len(local_agents)
        return rows[local_agents.start : local_agents.stop].to(device, copy=is_part)

    held = {name: local(name, rows) for name, rows in tensors.items()}
    held |= {name: held[first] for name, first in position.get("same", {}).items()}

    def group(prefix: str) -> dict[str, Tensor]:
        names = [name for name in held if name.startswith(prefix)]
        return {name.removeprefix(prefix): held[name] for name in names}

    state = position["state"] | group("state.")
    fields: dict[str, Any] = position | {"state": state, "history": _history(tensors, position)}
    fields.pop("same", None)
    return Snapshot(
        **fields,
        buffers=group("buffers."),
        last_prox=held["last_prox"].to(state["x"].dtype) if "last_prox" in held else None,
        network=group("network."),
    )


def _history(tensors: dict[str, Tensor], position: dict[str, Any]) -> list[dict[str, float]]:
    columns = position["history"]
    return [dict(zip(columns, row, strict=True)) for row in tensors["history"].tolist()]


def _filled_with_nan(stored: dict[str, float], current: dict[str, float]) -> dict[str, float]:
    """The stored values in the order of the current keys, with NaN for any that is missing."""
    return dict.fromkeys(current, math.nan) | stored


def split_state(state: State) -> tuple[dict[str, Tensor], dict[str, float]]:
    """A state's tensors and its numbers. Anything else could not be stored, and is refused."""
    if not isinstance(state, dict) or not isinstance(state.get("x"), Tensor):
        raise DstormError("a method's init and update must return a dict with the iterates as 'x'")
    rows = {}
    numbers = {}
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
