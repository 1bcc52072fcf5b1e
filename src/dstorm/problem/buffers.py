"""Buffers that training updates, such as batch norm's statistics: each agent has its own."""

import torch
from torch import Tensor, nn

from dstorm.base.errors import DstormError
from dstorm.problem.module_state import unchanged


class Buffers:
    def __init__(self, module: nn.Module) -> None:
        self.module = module
        self.first = {name: buffer.detach().clone() for name, buffer in self._current().items()}
        self.rows: dict[str, list[Tensor]] = {}
        """By name, each local agent's value. Empty if training updates none."""
        self.moving: set[str] = set()
        """Those that a trial step was seen to update."""
        self.mean: dict[str, Tensor] = {}
        """Over all agents: what the metrics and the trained model have."""

    def _current(self) -> dict[str, Tensor]:
        buffers = self.module.named_buffers()
        return {name: buffer for name, buffer in buffers if buffer.layout == torch.strided}

    def moved(self) -> list[str]:
        """Those that differ from their first values. One that changed shape is a cache."""
        now = self._current()
        return [
            name
            for name, first in self.first.items()
            if name in now and now[name].shape == first.shape and not unchanged(now[name], first)
        ]

    def track(self, agents: int) -> None:
        """All of them, since one may move only now and then."""
        now = self._current()
        self.mean = {name: one for name, one in self.first.items() if now[name].shape == one.shape}
        self.rows = {name: [one] * agents for name, one in self.mean.items()}

    def load(self, agent: int | None) -> None:
        """Put a local agent's values into the module, or else the mean."""
        for name, buffer in self._current().items() if self.rows else ():
            if name in self.rows:
                buffer.detach().copy_(self.mean[name] if agent is None else self.rows[name][agent])

    def store(self, agent: int) -> None:
        for name, buffer in self._current().items() if self.rows else ():
            if name in self.rows:
                self.rows[name][agent] = buffer.detach().clone()

    def stacked(self) -> dict[str, Tensor]:
        return {name: torch.stack(rows) for name, rows in self.rows.items()}

    def restore(self, stacked: dict[str, Tensor]) -> None:
        self.rows = {name: list(stacked[name]) for name in self.rows}

    def check_untracked(self) -> None:
        if not self.rows and (names := self.moved()):
            raise DstormError(
                f"the buffer '{names[0]}' changed during the run, though not on the first batch, so"
                " the agents have shared it: update it on every call in training mode, or never"
            )
