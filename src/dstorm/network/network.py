"""The network as a method sees it. It counts every round and byte."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from dstorm.base.errors import DstormError
from dstorm.base.quantities import COSTS
from dstorm.graphs.topology import Topology
from dstorm.network.activity import ActiveAgents
from dstorm.network.clock import Clock
from dstorm.network.conditions import Conditions
from dstorm.network.failures import Traffic
from dstorm.network.fixed_mixing import FixedMixing
from dstorm.network.link_mixing import LinkMixing
from dstorm.network.mixing import Mixing, row_bits, saved_once
from dstorm.network.per_link import Inbox, PerLink
from dstorm.network.transport.world import World


class Network:
    """Mixes the rows of this process's agents with their neighbours', wherever those are held.

    dstorm builds it, and passes it to a method's `init` and `update`. Each tensor has the shape
    (local agents, d), for any d. Every rank must make the same calls in the same order.

    Under compression, neighbours keep a copy of each variable that is mixed. The variables are told
    apart by the order of the calls within an iteration, or by their `name`. A method that mixes
    more of them in some iterations than in others must name them.

    Args:
        topology: The graph and its mixing matrix W.
        world: The ranks of the run.
        template: Rows with the width, type and device of the iterates.
        rounds: T, the Chebyshev rounds in one `mix`.
        cuda_aware: Whether MPI can read a GPU's memory.
        centralized: Whether `average` is allowed.
        compiled: Whether the compiled kernel may mix.
        conditions: What the links are like, with the compression built. Unset, they are ideal.
        seed: Of failures, stragglers, random matchings and random compression.
        gradients: Returns an agent's count of gradients so far, for simulated time.
        reads_activity: Whether the method reads `active`, so that inactive agents stay linked.

    Example:
        In all the examples, `network` is a ring of four agents in one process. Each agent gives a
        weight of 1/3 to itself and to either neighbour. `x` is a 4 × 2 tensor of zeros.

        >>> network.agents, round(network.rho, 3)
        (4, 0.333)
        >>> mixed = network.mix(x)  # two float32 values to each of two neighbours
        >>> network.counts["rounds"], network.counts["bytes"]
        (1.0, 16.0)
    """

    agents: int
    """N, the number of agents in the whole graph."""
    rho: float
    """ρ = ‖W − 11ᵀ/N‖ of the plain mixing matrix. The nearer to 1, the slower it mixes.

    On a directed graph, it is the size of the second eigenvalue.
    """
    counts: dict[str, float]
    """So far, each cost that `base/quantities.py` has the network count."""

    def __init__(
        self,
        topology: Topology,
        world: World,
        template: Tensor,
        rounds: int,
        cuda_aware: bool = False,
        centralized: bool = False,
        compiled: bool = False,
        conditions: Conditions | None = None,
        seed: int = 0,
        gradients: Callable[[], float] = float,
        reads_activity: bool = False,
    ) -> None:
        conditions = conditions or Conditions()
        self.agents = topology.agents
        self.rho = topology.rho
        self.counts = {
            name: 0.0
            for name, cost in COSTS.items()
            if cost.counted_by == "network" and (conditions.is_timed or not cost.needs_clock)
        }
        self._world = world
        self._overlap = conditions.overlap
        self._active = ActiveAgents(
            self.agents, world.agents(self.agents), template, conditions, seed, reads_activity
        )
        self._centralized = centralized
        self._gradients = gradients
        self._iteration = 0  # during a method's `init`; its updates count from 1
        self._clock = Clock(self.agents, conditions, seed) if conditions.is_timed else None
        self._per_link = PerLink(
            topology, world, template, self._count_round, conditions=conditions, seed=seed
        )
        shared = topology, world, template, rounds, self._count_round
        self._mixing: Mixing
        if topology.form == "fixed" and conditions.is_ideal:
            self._mixing = FixedMixing(*shared, cuda_aware=cuda_aware, compiled=compiled)
        else:
            self._mixing = LinkMixing(
                *shared, conditions=conditions, seed=seed, linked_agents=self._active.linked
            )

    @property
    def mixed_rho(self) -> float:
        """ρ̃ = ‖M − 11ᵀ/N‖, where M is the matrix that one call of `mix` applies.

        M includes Chebyshev rounds, `repeats`, and a `consensus_step` without compression. It
        leaves out failures and compression. If the graph changes, ρ̃ is a root mean square, as ρ is.

        Example:
            >>> round(network.mixed_rho, 3)
            0.333
        """
        return self._mixing.spectrum.rho

    @property
    def least_eigenvalue(self) -> float:
        """The least eigenvalue of the M of `mixed_rho`; of its mean, if the graph changes.

        Example:
            >>> round(network.least_eigenvalue, 3)
            -0.333
        """
        return self._mixing.spectrum.least_eigenvalue

    @property
    def degrees(self) -> list[int]:
        """How many neighbours each local agent hears from in this iteration's first round.

        Example:
            >>> network.degrees
            [2, 2, 2, 2]
        """
        return self._mixing.degrees()

    @property
    def active(self) -> Tensor:
        """Which local agents act in this iteration, as booleans of shape (local agents, 1).

        Only a method with `reads_activity = True` needs it. All act in `init` and the first update.

        Example:
            >>> network.active.T
            tensor([[True, True, True, True]])
        """
        return self._active.local_mask

    def mark_ready(self) -> None:
        """Say that the next message is known, and does not depend on the gradients that follow.

        With the network's `overlap`, simulated time then lets it travel while they are computed.

        Example:
            >>> network.mark_ready()
            >>> g = problem.gradient(x, problem.draw(2))
            >>> x_new = network.descend(x, 0.1, g)
        """
        if self._clock and self._overlap:
            self._time_gradients()
            self._clock.mark_ready()

    def mix(self, rows: Tensor, rounds: int | None = None, *, name: str | None = None) -> Tensor:
        """W rows: each agent's weighted average of its own row and its neighbours'.

        Args:
            rows: A row for each local agent. It is left unchanged.
            rounds: Chebyshev rounds to take in place of W. Unset, the method's `rounds` setting.
            name: Tells this variable from others, under compression.

        Example:
            >>> network.mix(torch.tensor([[3.0], [0.0], [0.0], [0.0]])).T
            tensor([[1., 1., 0., 1.]])
        """
        return self._mixing.mix(rows, rounds, name)

    def descend(
        self, x: Tensor, step: float, direction: Tensor, *, name: str | None = None
    ) -> Tensor:
        """`mix(x) − step · direction`, with fewer passes over memory.

        Args:
            x: The rows to mix.
            step: The step size.
            direction: Each agent's own direction, such as its gradient. It is not sent.
            name: As in `mix`.

        Example:
            >>> network.descend(x, 0.5, torch.ones_like(x))[0]
            tensor([-0.5000, -0.5000])
        """
        return self._mixing.descend(x, step, direction, name)

    def track(self, y: Tensor, new: Tensor, old: Tensor, *, name: str | None = None) -> Tensor:
        """`mix(y + new − old)`, which keeps the agents' mean of y equal to their mean estimate.

        Args:
            y: The tracking variable.
            new: Each agent's new estimate of its gradient.
            old: Its previous estimate.
            name: As in `mix`.

        Example:
            >>> y = old = torch.zeros(4, 1)
            >>> network.track(y, torch.tensor([[3.0], [0.0], [0.0], [0.0]]), old).T
            tensor([[1., 1., 0., 1.]])
        """
        return self._mixing.track(y, new, old, name)

    def neighbor_sum(self, rows: Tensor, *, name: str | None = None) -> Tensor:
        """A rows, for the adjacency matrix A: each agent's plain sum of its neighbours' rows.

        It is one round, whatever `rounds`, `repeats` and `consensus_step` are: they change only W.

        Args:
            rows: A row for each local agent.
            name: As in `mix`.

        Example:
            >>> network.neighbor_sum(torch.tensor([[1.0], [2.0], [3.0], [4.0]])).T
            tensor([[6., 4., 6., 4.]])
        """
        return self._mixing.neighbor_sum(rows, name)

    def push(self, rows: Tensor, *, name: str | None = None) -> Tensor:
        """B rows, where B's columns sum to 1. It keeps the agents' sum, even on a directed graph.

        Args:
            rows: What each agent splits among itself and those that it sends to.
            name: As in `mix`.

        Example:
            >>> network.push(torch.tensor([[3.0], [0.0], [0.0], [0.0]])).sum()
            tensor(3.)
        """
        return self._mixing.push(rows, name)

    def push_sum(self, rows: Tensor, weights: Tensor, *, name: str | None = None) -> list[Tensor]:
        """`push` of the rows and of their push-sum weights, in one message.

        Args:
            rows: A row for each local agent.
            weights: Of shape (local agents, 1). They are never compressed.
            name: As in `mix`.

        Returns:
            B rows and B weights. Repeated, their ratio tends to the mean of the rows.

        Example:
            >>> u, w = network.push_sum(torch.tensor([[3.0], [0], [0], [0]]), torch.ones(4, 1))
            >>> (u / w).T
            tensor([[1., 1., 0., 1.]])
        """
        return self._mixing.push_sum(rows, weights, name)

    def pull(self, rows: Tensor, *, name: str | None = None) -> Tensor:
        """R rows, where R's rows sum to 1. It keeps a consensus, even on a directed graph.

        Args:
            rows: What each agent averages with the rows that it hears.
            name: As in `mix`.

        Example:
            >>> network.pull(torch.full((4, 1), 3.0)).T
            tensor([[3., 3., 3., 3.]])
        """
        return self._mixing.pull(rows, name)

    def neighbors(self, tree: bool = False) -> Tensor:
        """Each local agent's neighbours, ascending and padded with −1: (local agents, D, 1).

        D is the largest degree. A changing graph has the neighbours of all its rounds.

        Args:
            tree: Whether to take only the links of the graph's spanning tree.

        Example:
            >>> network.neighbors(tree=True)[:, :, 0].tolist()
            [[1, 3], [0, 2], [1, -1], [0, -1]]
        """
        return self._per_link.slots(tree).neighbors

    def exchange(self, messages: Tensor, tree: bool = False) -> Inbox:
        """One round with a different message for each of `neighbors`.

        Args:
            messages: Of shape (local agents, D, d). The padding is not sent.
            tree: As in `neighbors`.

        Returns:
            The `rows` that came from the neighbours, in the same shape; and each one's `weights`
            in W and whether it has `arrived`, both (local agents, D, 1). All are 0 if it has not.

        Example:
            >>> inbox = network.exchange(torch.arange(8.0).view(4, 2, 1))
            >>> inbox.rows[0].T, inbox.arrived[0].T
            (tensor([[2., 6.]]), tensor([[True, True]]))
        """
        round_number = self._mixing.use_round()
        linked = self._active.linked()
        return self._per_link.exchange(messages, tree, round_number, self._iteration, linked)

    def average(self, rows: Tensor) -> Tensor:
        """The exact mean over all agents, in every row. Only for methods marked `centralized`.

        It counts as one round, with the bytes of a ring all-reduce.

        Args:
            rows: A row for each local agent.

        Example:
            >>> class CentralSGD(dstorm.Method):
            ...     centralized = True
            ...
            ...     def init(self, x, problem, network):
            ...         return {"x": x}
            ...
            ...     def update(self, state, k, problem, network):
            ...         g = problem.gradient(state["x"], problem.draw(self.batch))
            ...         return {"x": state["x"] - 0.1 * network.average(g)}
            >>> data = [(torch.ones(1, 1), torch.tensor([[y]])) for y in (0.0, 1.0)]
            >>> result = dstorm.train(
            ...     torch.nn.Linear(1, 1),
            ...     data,
            ...     graph={"kind": "ring", "agents": 2},
            ...     method=CentralSGD(batch=1),
            ...     loss="mse",
            ...     iterations=3,
            ...     execution={"fast_paths": False},
            ... )
            >>> float(result.history.consensus.max())  # the agents never disagree
            0.0
        """
        if not self._centralized:
            raise DstormError("only a method with `centralized = True` may average over all agents")
        self._count_round(traffic=None, bits=row_bits(rows))
        all_rows = rows
        if self._world.size > 1:
            is_half = rows.dtype in (torch.float16, torch.bfloat16)  # NumPy has no bfloat16
            blocks = self._world.all_gather((rows.float() if is_half else rows).cpu().numpy())
            all_rows = torch.from_numpy(np.concatenate(blocks)).to(rows)
        return all_rows.mean(0).repeat(len(rows), 1)

    # The rest is for the training loop, not for methods.

    @property
    def inactive_share(self) -> float | None:
        """The share of all agents that do not act in this iteration; None without `activity`."""
        return 1 - float(self._active.mask.mean()) if self._active.rule else None

    def end_iteration(self) -> None:
        """Move on to the next iteration: after a method's `init`, and after each `update`."""
        if self._clock:
            self._time_gradients()
            self._clock.end_iteration()
            self.counts["simulated_seconds"] = float(self._clock.times.max())
        self._active.start_update(self._iteration)
        self._iteration += 1
        self._mixing.start_iteration(self._iteration)

    def state(self) -> dict[str, Tensor]:
        """This rank's part of what a checkpoint needs. The checkpoint concatenates the parts."""
        state = self._mixing.state()
        if self._clock:
            state["clock"] = saved_once(torch.from_numpy(self._clock.state()), self._world)
        if self._active.rule:
            state["active"] = saved_once(torch.tensor(self._active.mask), self._world)
        return state

    def restore(self, saved: dict[str, Tensor], iteration: int) -> None:
        """Go on after `iteration` updates, from the concatenated `state` of all ranks."""
        self._iteration = iteration + 1
        if self._clock:
            self._clock.restore(saved["clock"].numpy())
        if self._active.rule:
            self._active.set_mask(saved["active"].numpy())
        self._mixing.restore(saved, self._iteration)

    def _time_gradients(self) -> None:
        assert self._clock
        self._clock.compute(self._gradients(), self._iteration, self._active.mask)

    def _count_round(self, traffic: Traffic | None, bits: int) -> None:
        """Count one round whose messages have `bits` each. Without traffic, it is an all-reduce."""
        messages = 2 * (self.agents - 1) if traffic is None else len(traffic.senders)
        self.counts["rounds"] += 1
        self.counts["bytes"] += messages / self.agents * bits / 8
        if self._clock:
            self._time_gradients()  # before anything is sent
            if traffic is None:
                self._clock.all_reduce(bits)
            else:
                self._clock.exchange(traffic, bits)
