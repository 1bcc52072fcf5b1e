"""The network as a method sees it. It counts every round and byte."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.graphs.chebyshev import accelerated_rho, chebyshev
from dstorm.graphs.topology import Topology
from dstorm.network.clock import Clock
from dstorm.network.conditions import Conditions
from dstorm.network.fixed_mixing import Ideal
from dstorm.network.link_mixing import Relay
from dstorm.network.routes import Mode
from dstorm.network.transport.world import World
from dstorm.problem.samples.trees import widened

_UNNAMED, _COPIES = "#", "copies."


class Network:
    """Mixes the rows of this process's agents with their neighbours', wherever those are held.

    Under compression each mixed variable has public copies. They are told apart by the order of
    the calls within an iteration, or by a `name`.
    """

    agents: int
    """N, the number of agents in the whole graph."""
    rho: float
    """ρ = ‖W − 11ᵀ/N‖ of the plain mixing matrix."""
    mixed_rho: float
    """ρ̃, the same for one call of `mix`."""
    least_eigenvalue: float
    """Of one call of `mix`; of the rounds' mean, if the graph changes."""

    def __init__(
        self,
        topology: Topology,
        world: World,
        like: Tensor,
        rounds: int,
        cuda_aware: bool = False,
        centralized: bool = False,
        compiled: bool = False,
        conditions: Conditions | None = None,
        seed: int = 0,
        gradients: Callable[[], float] = float,
    ) -> None:
        """`gradients` gives an agent's count of them so far, for the simulated time."""
        conditions = conditions or Conditions()
        self.agents, self.rho = topology.agents, topology.rho
        self.mixed_rho = accelerated_rho(self.rho, rounds) ** conditions.repeats
        spectrum = topology.eigenvalues
        mixed = chebyshev(lambda values: spectrum * values, np.ones(self.agents), self.rho, rounds)
        self.least_eigenvalue = float(mixed.min())
        self.counts = {"rounds": 0.0, "bytes": 0.0}
        self._world, self._rounds, self._centralized = world, rounds, centralized
        self._mean_degree, self._gradients = 2 * len(topology.edges) / self.agents, gradients
        self._repeats, self._directed = conditions.repeats, topology.form == "directed"
        self._ideal = self._clock = None
        if topology.form == "fixed" and conditions.is_ideal:
            self._ideal = Ideal(topology, world, like, cuda_aware, compiled)
        if conditions.is_timed:
            self._clock = Clock(self.agents, conditions, seed)
            self.counts["simulated_seconds"] = 0.0
        if self._clock or not self._ideal:
            self._relay = Relay(topology, conditions, world, like, seed)
        self._moment = self._turn = self._unnamed = self._usual = 0
        self._has_sent = False

    @property
    def degrees(self) -> list[int]:
        """The number of neighbours that each local agent hears from in this iteration."""
        if self._ideal:
            return self._ideal.degrees
        receivers = self._relay.traffic(self._turn).live.receivers
        return np.bincount(receivers, minlength=self.agents)[
            self._world.agents(self.agents)
        ].tolist()

    def mix(self, rows: Tensor, rounds: int | None = None, *, name: str | None = None) -> Tensor:
        """W rows; or W_T rows, where T is `rounds` or else the method's `rounds` setting."""
        if self._ideal:
            return chebyshev(self._mix_once, rows, self.rho, rounds or self._rounds)
        if self._directed:
            raise DstormError("a directed graph has no W to `mix` with: use `push` and `pull`")
        if (rounds or self._rounds) > 1:
            raise DstormError(
                "Chebyshev rounds need one W and exact messages: use the network's `repeats`"
            )
        return self._relayed(rows, "push", name)[0]

    def descend(
        self, x: Tensor, step: float, direction: Tensor, *, name: str | None = None
    ) -> Tensor:
        """`mix(x) − step · direction`, with fewer passes over memory."""
        if not self._ideal or self._rounds > 1:
            return self.mix(x, name=name).sub_(direction, alpha=step)
        self._count_ideal(x)
        return self._ideal.descend(x, step, direction)

    def track(self, y: Tensor, new: Tensor, old: Tensor, *, name: str | None = None) -> Tensor:
        """`mix(y + new − old)`, which keeps the agents' mean of y equal to their mean estimate."""
        if not self._ideal or self._rounds > 1:
            return self.mix((y + new).sub_(old), name=name)
        self._count_ideal(y)
        return self._ideal.track(y, new, old)

    def neighbor_sum(self, rows: Tensor, *, name: str | None = None) -> Tensor:
        """A rows: for each agent, the sum of its neighbours' rows."""
        if not self._ideal:
            return self._relayed(rows, "sum", name)[0]
        self._count_ideal(rows)
        return self._ideal.neighbor_sum(rows)

    def push(self, rows: Tensor, *, name: str | None = None) -> Tensor:
        """B rows, where B's columns sum to 1: it keeps the agents' sum, on any graph."""
        return self.mix(rows) if self._ideal else self._relayed(rows, "push", name)[0]

    def push_sum(self, rows: Tensor, weights: Tensor, *, name: str | None = None) -> list[Tensor]:
        """B rows and B weights, in one message. The weights, a column, are never compressed."""
        if not self._ideal:
            return self._relayed(rows, "push", name, weights)
        return list(self.mix(torch.cat([rows, weights], 1)).split([rows.shape[1], 1], 1))

    def pull(self, rows: Tensor, *, name: str | None = None) -> Tensor:
        """R rows, where R's rows sum to 1: it keeps a consensus, on any graph."""
        return self.mix(rows) if self._ideal else self._relayed(rows, "pull", name)[0]

    def average(self, rows: Tensor) -> Tensor:
        """The exact mean over all agents, in every row. Only for methods marked `centralized`.

        It counts as one round, with the bytes of a ring all-reduce.
        """
        if not self._centralized:
            raise DstormError("only a method with `centralized = True` may average over all agents")
        size = rows.shape[1] * rows.element_size()
        self._count(2 * (self.agents - 1) / self.agents * size)
        if self._clock:
            self._clock.all_reduce(8 * size)
        everyone = rows
        if self._world.size > 1:
            blocks = self._world.all_gather(widened(rows).cpu().numpy())
            everyone = torch.from_numpy(np.concatenate(blocks)).to(rows)
        return everyone.mean(0).repeat(len(rows), 1)

    def end_iteration(self) -> None:
        """For the loop, after a method's `init` and after each `update`."""
        if self._clock:
            self._clock.compute(self._gradients(), self._moment)
            self.counts["simulated_seconds"] = float(self._clock.times.max())
        self._moment += 1
        if self._ideal:
            return
        if self._moment == 1:  # a start mixes other things than the iterations do
            self._relay.copies = {k: h for k, h in self._relay.copies.items() if k[0] != _UNNAMED}
        else:
            # A graph that moved on while a method was silent could hide some rounds for good.
            self._turn += self._repeats * self._has_sent
            self._usual = self._usual or self._unnamed
            if self._unnamed not in (0, self._usual):
                raise DstormError(
                    "the method mixes more variables in some iterations than in others, so their"
                    ' compressed copies would be confused: name them, as in mix(x, name="x")'
                )
        self._unnamed, self._has_sent = 0, False
        self._relay.begin(self._moment)

    def state(self) -> dict[str, Tensor]:
        """This rank's part of what a checkpoint needs. The parts go end to end."""
        shared, own = {}, {}
        if self._clock:
            clock = [self._clock.gradients, *self._clock.times]
            shared["clock"] = torch.tensor(clock, dtype=torch.float64)
        if not self._ideal:
            shared["place"] = torch.tensor([self._turn, self._usual])
            own = {_COPIES + name: rows for name, rows in self._relay.written_copies().items()}
        return own | {name: one[: 0 if self._world.rank else None] for name, one in shared.items()}

    def restore(self, whole: dict[str, Tensor], iteration: int) -> None:
        self._moment = iteration + 1
        if self._clock:
            clock = whole["clock"].numpy()
            self._clock.gradients, self._clock.times = float(clock[0]), clock[1:]
        if not self._ideal:
            self._turn, self._usual = whole["place"].tolist()
            names = [name for name in whole if name.startswith(_COPIES)]
            self._relay.restore({name.removeprefix(_COPIES): whole[name] for name in names})
            self._relay.begin(self._moment)

    def _relayed(self, rows: Tensor, mode: Mode, name: str | None, *exact: Tensor) -> list[Tensor]:
        relay, (_, size), self._has_sent = self._relay, rows.shape, True
        bits, step = 8 * size * rows.element_size(), relay.step(size)
        if not relay.compression:
            name = None
        else:
            bits = relay.compression.bits(size, 8 * rows.element_size())
            if name is None:
                name, self._unnamed = f"{_UNNAMED}{self._unnamed}", self._unnamed + 1
        bits += sum(8 * one.shape[1] * one.element_size() for one in exact)
        parts = [rows, *exact]
        for turn in range(self._turn, self._turn + (1 if mode == "sum" else self._repeats)):
            traffic = relay.traffic(turn)
            self._count(len(traffic.sent) / self.agents * bits / 8)
            if self._clock:
                self._clock.exchange(traffic, bits)
            parts = [
                relay.send(one, turn, mode, step, None if at else name)
                for at, one in enumerate(parts)
            ]
        return parts

    def _mix_once(self, rows: Tensor) -> Tensor:
        assert self._ideal
        self._count_ideal(rows)
        return self._ideal.mix(rows)

    def _count_ideal(self, rows: Tensor) -> None:
        self._count(self._mean_degree * rows.shape[1] * rows.element_size())
        if self._clock:
            self._clock.exchange(self._relay.traffic(0), 8 * rows.shape[1] * rows.element_size())

    def _count(self, sent: float) -> None:
        self.counts["rounds"] += 1
        self.counts["bytes"] += sent
        if self._clock:
            self._clock.compute(self._gradients(), self._moment)
