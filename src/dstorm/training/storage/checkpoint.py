"""Checkpoints: one file with every agent's rows, so that it resumes at any rank count."""

import logging
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dstorm.base import stopping
from dstorm.base.errors import DstormError, Interrupted
from dstorm.methods.method import State
from dstorm.network.transport.world import World
from dstorm.problem.gradients.probe import gradient_share, tolerance
from dstorm.training import tensor_file
from dstorm.training.agreement import Description, alike, difference
from dstorm.training.run_options import Budget

FORMAT = 2
"""Format 1 has only `run`, `at`, the state and the history, and is read as it is."""
POLL_SECONDS = 0.05
"""Between meetings. Open MPI kills its ranks a quarter of a second after it sends them SIGTERM."""
_NOT_COMPARED = ("seconds", "test_accuracy_pct", "nonzeros_pct")  # rounding can tip the last two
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
    buffers: dict[str, Tensor] = field(default_factory=dict)
    """Each local agent's, if training updates any."""
    last_prox: Tensor | None = None
    network: dict[str, Tensor] = field(default_factory=dict)
    """Its copies, place and clocks: this rank's part when saved, and the whole when loaded."""
    follows_budget: bool = True
    """Whether the method has asked for the budget. If not, a longer run can go on from here."""


class Identity(NamedTuple):
    run: str
    """A digest of the data, the start, the graph and the method."""
    description: Description
    trial_gradient: list[float]
    digest_without_budget: str = ""
    """The same digest, without the budget."""
    budget: dict[str, Any] | None = None

    def stored(self) -> dict[str, Any]:
        """The fields under the keys that a checkpoint's header has always had for them."""
        keys = {"trial_gradient": "witness", "digest_without_budget": "course"}
        return {keys.get(name, name): value for name, value in self._asdict().items()}


class Checkpoint:
    """Saves by time and on a request to stop. Its methods are collectives.

    Ranks must stop at the same iteration, yet may not agree on it in every iteration, so they meet
    now and then, and settle there how many iterations lie before the next meeting.
    """

    def __init__(self, path: Path, identity: Identity, seconds: float, world: World) -> None:
        self.path, self.identity, self.seconds, self.world = path, identity, seconds, world
        self._saved_at = self._polled_at = time.monotonic()
        self._stride = self._countdown = 1
        self._stopped_by = ""

    def due(self) -> bool:
        """Call once an iteration."""
        self._countdown -= 1
        if self._countdown:
            return False
        now = time.monotonic()
        times = [now - self._saved_at, now - self._polled_at] if self.world.rank == 0 else [0, 0]
        heard = [stopping.requests.received == number for number in stopping.OF_A_COMMAND]
        unsaved, elapsed, *votes = self.world.sum(np.array([*times, *heard], float)).tolist()
        if any(votes):
            self._stopped_by = stopping.OF_A_COMMAND[votes.index(max(votes))].name
        growth = min(2, min(POLL_SECONDS, self.seconds) / max(elapsed, 1e-9))
        self._stride = self._countdown = max(1, int(self._stride * growth))
        self._polled_at = now
        return any(votes) or unsaved >= self.seconds

    def save(self, snapshot: Snapshot) -> None:
        state, numbers = split_state(snapshot.state)
        rows = {f"state.{name}": value for name, value in state.items()}
        rows |= {f"buffers.{name}": value for name, value in snapshot.buffers.items()}
        rows |= {f"network.{name}": value for name, value in snapshot.network.items()}
        if snapshot.last_prox is not None and snapshot.last_prox.shape == state["x"].shape:
            rows["last_prox"] = snapshot.last_prox
        alone = self.world.size == 1  # then nothing is copied, since the state may fill the memory
        sent = {name: one if alone else one.cpu().clone() for name, one in rows.items()}
        if blocks := self.world.gather(sent):
            tensors = sent if alone else {n: torch.cat([one[n] for one in blocks]) for n in rows}
            table = [list(record.values()) for record in snapshot.history]
            tensors["history"] = torch.tensor(table, dtype=torch.float64)
            rest = {**vars(snapshot), "state": numbers, "history": list(snapshot.history[0])}
            del rest["buffers"], rest["last_prox"], rest["network"]
            tensor_file.write(self.path, FORMAT, tensors, {**self.identity.stored(), "at": rest})
        self._saved_at = time.monotonic()
        if self._stopped_by and snapshot.status == "running":
            self.world.all_gather(None)  # no rank leaves until the file is whole
            raise Interrupted(
                f"stopped by {self._stopped_by} at iteration {snapshot.iteration}, with a"
                " checkpoint saved: the same command goes on from there"
            )

    def load(self, own: range, begun: Snapshot) -> Snapshot | None:
        """`begun` is this run at its start, which the stored one must have passed through."""
        stored = self.world.broadcast(self._read(begun) if self.world.rank == 0 else None)
        if stored is None:
            return None
        (tensors, rest), device = stored, begun.state["x"].device
        history = _history(tensors.pop("history"), rest)
        network = {
            name[8:]: tensors.pop(name) for name in [*tensors] if name.startswith("network.")
        }
        rows = {name: one[own.start : own.stop].to(device).clone() for name, one in tensors.items()}

        def under(prefix: str) -> dict[str, Tensor]:
            return {
                name[len(prefix) :]: one for name, one in rows.items() if name.startswith(prefix)
            }

        rest |= {"state": rest["state"] | under("state."), "history": history}
        return Snapshot(
            **rest, buffers=under("buffers."), last_prox=rows.get("last_prox"), network=network
        )

    def _difference(self, tensors: dict[str, Tensor], header: Any, begun: Snapshot) -> str | None:
        ours, share = self.identity, gradient_share(tolerance(begun.state["x"].dtype))
        if header.get("run") != ours.run and not self._goes_further(header):
            return "the data, start, graph, method, regularizer, budget or seed"
        if found := difference(header.get("description", {}), ours.description):
            return found
        if not alike(header.get("witness", ours.trial_gradient), ours.trial_gradient, share):
            return "the model or the loss gives another gradient"
        if any(f"buffers.{name}" not in tensors for name in begun.buffers):
            return "it lacks the agents' buffers"
        then, now = _history(tensors["history"], header["at"])[0], begun.history[0]
        for name in dict.fromkeys([*then, *now]):
            if name not in then or name not in now:
                return f"the metric {name}"
            if name not in _NOT_COMPARED and not alike(
                [then[name], 1e-6], [now[name], 1e-6], share
            ):
                return f"{name} at the start: {then[name]:.6g} and {now[name]:.6g}"
        return None

    def _goes_further(self, header: Any) -> bool:
        """Whether the stored run is this one, with a smaller budget that had no effect on it."""
        return (
            header.get("course") == self.identity.digest_without_budget
            and not header["at"]["follows_budget"]
            and header["at"]["status"] != "diverged"
            and Budget.parse(self.identity.budget).exceeds(Budget.parse(header["budget"]))
        )

    def _read(self, begun: Snapshot) -> tuple[dict[str, Tensor], dict[str, Any]] | None:
        if not self.path.exists():
            return None
        try:
            tensors, header = tensor_file.read(self.path, FORMAT)
            if not (found := self._difference(tensors, header, begun)):
                log.info(f"resuming from iteration {header['at']['iteration']}")
                return tensors, header["at"]
            reason = f"{self.path} comes from other settings or data ({found})"
        except tensor_file.DamagedFile as error:
            reason = str(error)
        aside = self.path.with_name(f"{self.path.name}.unused-{time.time_ns()}")
        self.path.rename(aside)
        log.warning(f"{reason}; it is kept as {aside.name}, and the run starts afresh")
        return None


def _history(table: Tensor, rest: dict[str, Any]) -> list[dict[str, float]]:
    return [dict(zip(rest["history"], row, strict=True)) for row in table.tolist()]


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
