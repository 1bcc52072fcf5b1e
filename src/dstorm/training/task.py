"""Everything that one run is made of, as one rank holds it."""

import logging
from dataclasses import dataclass, field

from torch import Tensor, nn

from dstorm.base.errors import DstormError, SettingsError
from dstorm.graphs.topology import Topology
from dstorm.methods.method import Method
from dstorm.network.conditions import Conditions
from dstorm.network.network import Network
from dstorm.network.transport.world import World
from dstorm.problem.gradients import probe
from dstorm.problem.gradients.autograd import Autograd
from dstorm.problem.gradients.choose import Demand, choose_backend
from dstorm.problem.losses import Loss
from dstorm.problem.penalties import BoundPenalty
from dstorm.problem.problem import Problem
from dstorm.problem.regularizers import NoRegularizer
from dstorm.problem.samples.sampling import Resident, Streams
from dstorm.problem.samples.trees import Samples
from dstorm.training.agreement import Description, alike, ranks_differ
from dstorm.training.evaluation.metrics import Evaluator
from dstorm.training.link_checks import link_faults
from dstorm.training.run_options import UNTIMED, Budget, Execution
from dstorm.training.setup import Setup


@dataclass
class Task:
    module: nn.Module
    """On the run's device, and of its type. The run overwrites its weights."""
    loss: Loss
    setup: Setup
    method: Method
    topology: Topology
    world: World
    data: Resident | Streams
    example: Samples
    """A few training samples, the same on every rank."""
    start: Tensor
    """One row for each of this rank's agents."""
    evaluation: Samples | None
    """The samples behind the training metrics, where these are not the shards."""
    test: Samples | None
    budget: Budget | None
    """None runs until a stream ends."""
    seed: int
    execution: Execution
    description: Description
    conditions: Conditions
    """The links, as this method meets them."""
    reference: Tensor | None = None
    sparse: bool = False
    """Whether any inputs are, on any rank."""
    trial_gradient: list[float] = field(default_factory=list)
    """Numbers of a trial step, once `evaluator` has taken it."""
    _evaluator: Evaluator | None = field(default=None, init=False)

    def evaluator(self) -> Evaluator:
        """What grades the run. The first call tries the module out, and is a collective."""
        self._evaluator = self._evaluator or self._examined()
        return self._evaluator

    def _examined(self) -> Evaluator:
        setup, autograd = self.setup, Autograd(self.module, self.loss)
        if (layers := probe.batch_norms(autograd)) and not setup.batch_norm:
            raise DstormError(
                f"layer '{layers[0]}' is batch normalisation, which couples the samples of a batch:"
                " its gradient is no unbiased estimate of the full one, as every method assumes."
                " Set `batch_norm` to `local` to train it all the same, or use nn.GroupNorm"
            )
        self.trial_gradient = probe.examine(autograd, self.example, len(self.start), self.sparse)
        every = self.world.all_gather(self.trial_gradient)
        for rank, other in enumerate(every):
            if not alike(every[0], other, probe.gradient_share(probe.tolerance(self.start.dtype))):
                raise ranks_differ(
                    rank, "the model or the loss: their gradients differ on one batch"
                )
        shards = self.data.shards() if isinstance(self.data, Resident) else []
        if not self.start.is_meta:
            sets = [*shards, *(one for one in (self.evaluation, self.test) if one)]
            verdicts = self.world.all_gather(probe.confirm_chunks(autograd, self.example, sets))
            autograd.chunks_in_evaluation, autograd.chunks_in_training = map(
                all, zip(*verdicts, strict=True)
            )
        layout, samples = autograd.layout, sum(getattr(self.data, "sizes", ()))
        batch = self.method.batch if isinstance(self.method.batch, int) else 1
        demand = Demand(self.topology.agents, samples, batch, self.sparse)
        return Evaluator(
            backend=choose_backend(autograd, self.example, self.execution.fast_paths, demand),
            autograd=autograd,
            regularizer=setup.regularizer.bind(layout),
            penalty=BoundPenalty(setup.penalty, layout, self.start[0]) if setup.penalty else None,
            shards=shards,
            evaluation=self.evaluation,
            test=self.test,
            world=self.world,
            agents=self.topology.agents,
            metrics=setup.metrics,
        )

    def assemble(self) -> tuple[Tensor, Problem, Network, Evaluator]:
        """The start within the regulariser's domain, what the method sees, and what grades it."""
        topology, method, evaluator = self.topology, self.method, self.evaluator()
        iterations = self.budget.iterations if self.budget else None
        measure, limit = self.budget.given() if self.budget else ("", 1)
        faults = [
            *method.faults(topology, iterations),
            *link_faults(method, topology, self.conditions),
        ]
        if isinstance(self.data, Resident):
            faults += method.batch_faults(self.data.smallest)
        if faults:
            raise SettingsError(faults).under("method")
        if self.world.rank == 0 and self.execution.fast_paths:
            logging.getLogger("dstorm").info(f"gradients: {evaluator.backend.account}")
        own, prox = self.world.agents(topology.agents), evaluator.regularizer.prox

        def spent() -> float:
            return cost_so_far(measure, problem, network) / limit

        problem = Problem(
            self.data, evaluator.backend, prox, own, self.seed, iterations, method.loss_scale,
            spent if measure else None, evaluator.penalty, self.setup.augment, topology.agents,
        )  # fmt: skip
        problem.regularized = not isinstance(self.setup.regularizer, NoRegularizer)
        rounds = method.mixing_rounds(topology.rho)
        options = self.execution.cuda_aware_mpi, method.centralized, evaluator.backend.compiled
        network = Network(
            topology,
            self.world,
            self.start,
            rounds,
            *options,
            self.conditions,
            self.seed,
            lambda: problem.counts["gradients"],
        )
        parts = self.budget, self.setup.record_every
        timed = any(getattr(part, "simulated_seconds", None) for part in parts)
        if timed and "simulated_seconds" not in network.counts:
            raise DstormError(UNTIMED)
        if self.reference is not None:
            evaluator.measure_from(self.reference, self.start.dtype)
        return prox(self.start, 0.0), problem, network, evaluator


def cost_so_far(measure: str, problem: Problem, network: Network) -> float:
    """In any measure but iterations. It is the same on all ranks."""
    if measure == "passes":
        return problem.passes()
    return (problem if measure == "gradients" else network).counts[measure]
