"""Everything that one run is made of, as one rank holds it."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from dstorm.base.errors import DstormError, SettingsError
from dstorm.base.files import digest
from dstorm.base.plugins import code_digests
from dstorm.graphs.topology import Topology
from dstorm.methods.method import Method
from dstorm.network.network import Network
from dstorm.network.world import World
from dstorm.problem.backend import Loss
from dstorm.problem.choose import choose_backend
from dstorm.problem.layout import Layout
from dstorm.problem.problem import Problem
from dstorm.problem.regularizers import Regularizer
from dstorm.problem.sampling import Resident, Streams
from dstorm.training.checkpoint import Checkpoint
from dstorm.training.metrics import Evaluator, Portion
from dstorm.training.run_options import Budget, Execution
from dstorm.training.tensor_file import checksum


@dataclass
class Task:
    module: nn.Module
    """On the run's device, and of its type."""
    loss: Loss
    regularizer: Regularizer
    method: Method
    topology: Topology
    world: World
    data: Resident | Streams
    start: Tensor
    """One row for each of this rank's agents."""
    evaluation: list[Portion] | None
    """The samples behind the training metrics, where these are not the shards."""
    test: list[Portion] | None
    budget: Budget | None
    """None runs until a stream ends."""
    record_every: int
    seed: int
    execution: Execution

    def assemble(self) -> tuple[Tensor, Problem, Network, Evaluator]:
        """The start within the regulariser's domain, what the method sees, and what grades it."""
        topology, method, execution = self.topology, self.method, self.execution
        iterations = self.budget.iterations if self.budget else None
        faults = list(method.faults(topology, iterations))
        if isinstance(self.data, Resident):
            faults += method.batch_faults(self.data.smallest)
        if faults:
            raise SettingsError(faults).under("method")
        own = self.world.agents(topology.agents)
        backend = choose_backend(self.module, self.loss, self.data.example(), execution.fast_paths)
        penalty = self.regularizer.bind(Layout(self.module))
        problem = Problem(
            self.data, backend, penalty.prox, own, self.seed, iterations, method.loss_scale
        )
        rounds = method.mixing_rounds(topology.rho)
        options = execution.cuda_aware_mpi, method.centralized, backend.compiled
        network = Network(topology, self.world, self.start, rounds, *options)
        train = self.evaluation
        if train is None:
            assert isinstance(self.data, Resident)
            shards = self.data.shards()
            train = [Portion(shard, 1 / (topology.agents * len(shard[0]))) for shard in shards]
        evaluator = Evaluator(
            backend, penalty.value, penalty.prox, train, self.test, self.world, topology.agents
        )
        return penalty.prox(self.start, 0.0), problem, network, evaluator

    def checkpoint(self, path: Path) -> Checkpoint:
        return Checkpoint(path, self.fingerprint(), self.execution.checkpoint_seconds, self.world)

    def fingerprint(self) -> str:
        """A digest of all that the run depends on, which the rank count does not. A collective."""
        if not isinstance(self.data, Resident):
            raise DstormError("a stream cannot be read again, so its run takes no checkpoint")
        common = (
            [one.samples for one in portions or []] for portions in (self.evaluation, self.test)
        )
        groups = [self.data.shards(), *common, [(row, row[:0]) for row in self.start]]
        mine = [[checksum({"inputs": a, "targets": b}) for a, b in group] for group in groups]
        by_group = zip(*self.world.all_gather(mine), strict=True)
        mixing = torch.from_numpy(self.topology.weights)
        parts = [part for part in (self.method, self.regularizer, self.budget) if part]
        return digest(
            {
                "by agent": [[one for rank in ranks for one in rank] for ranks in by_group],
                "model": [checksum(self.module.state_dict()), code_digests(type(self.module))],
                "layers": [type(layer).__name__ for layer in self.module.modules()],
                "mixing": checksum({"weights": mixing}),
                "loss": getattr(self.loss, "__name__", type(self.loss).__name__),
                "parts": [[part.identity(), code_digests(type(part))] for part in parts],
                "run": [self.record_every, self.seed],
            }
        )
