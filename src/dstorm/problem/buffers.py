"""Buffers that training updates, such as batch norm's statistics: each agent has its own."""

import torch
from torch import Tensor, nn

from dstorm.base.errors import DstormError
from dstorm.problem.module_state import unchanged


class Buffers:
    """The local agents' copies of a module's buffers, which they load into it in turn."""

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        self.initial = {name: buffer.detach().clone() for name, buffer in self._current().items()}
        self.rows: dict[str, list[Tensor]] = {}
        """By name, each local agent's value. Empty if training updates none."""
        self.moving: set[str] = set()
        """The names of those that a trial step was seen to update."""
        self.mean: dict[str, Tensor] = {}
        """The mean over all agents, which is what the metrics and the trained model have."""

    def _current(self) -> dict[str, Tensor]:
        buffers = self.module.named_buffers()
        return {name: buffer for name, buffer in buffers if buffer.layout == torch.strided}

    def moved(self) -> list[str]:
        """The buffers that differ from their initial values. One that changed shape is a cache."""
        now = self._current()
        return [
            name
            for name, old in self.initial.items()
            if name in now and now[name].shape == old.shape and not unchanged(now[name], old)
        ]

    def track(self, agents: int) -> None:
        """Start each agent with the initial value of every buffer: one may move only rarely."""
        now = self._current()
        self.mean = {
            name: old for name, old in self.initial.items() if now[name].shape == old.shape
        }
        self.rows = {name: [value] * agents for name, value in self.mean.items()}

    def load(self, agent: int | None) -> None:
        """Put a local agent's values into the module, or for None the mean."""
        if not self.rows:
            return
        for name, buffer in self._current().items():
            if name in self.rows:
                buffer.detach().copy_(self.mean[name] if agent is None else self.rows[name][agent])

    def store(self, agent: int) -> None:
        """Keep the module's values as this local agent's."""
        if not self.rows:
            return
        for name, buffer in self._current().items():
            if name in self.rows:
                self.rows[name][agent] = buffer.detach().clone()

    def stacked(self) -> dict[str, Tensor]:
        """Each buffer with a first axis for the local agents, as `restore` takes it."""
        return {name: torch.stack(rows) for name, rows in self.rows.items()}

    def restore(self, stacked: dict[str, Tensor]) -> None:
        self.rows = {name: list(stacked[name]) for name in self.rows}

    def check_untracked(self) -> None:
        """Refuse a run in which a buffer has changed, although the agents have no copies."""
        if self.rows:
            return
        if names := self.moved():
            raise DstormError(
                f"the buffer '{names[0]}' changed during the run, though not on the first batch, so"
                " the agents have shared it: update it on every call in training mode, or never"
            )
