"""`Task`: one run as one rank holds it, from which the problem and the network are made."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor, nn

from dstorm.base.errors import DstormError, SettingsError
from dstorm.base.quantities import COSTS, counted_costs
from dstorm.base.randomness import derived_seed
from dstorm.base.seeding import UserGenerators, seeded
from dstorm.base.user_code import is_users
from dstorm.graphs.topology import Topology
from dstorm.methods.method import Method
from dstorm.methods.parts.local_optimizer import parts_of, regularizer_faults
from dstorm.network.conditions import Conditions
from dstorm.network.network import Network
from dstorm.network.transport.world import World
from dstorm.problem.gradients import probe
from dstorm.problem.gradients.autograd import Autograd
from dstorm.problem.gradients.choose import Demand, choose_backend
from dstorm.problem.gradients.confirm import confirm_chunks
from dstorm.problem.losses import Loss
from dstorm.problem.penalties import BoundPenalty
from dstorm.problem.problem import Problem
from dstorm.problem.regularizers import NoRegularizer
from dstorm.problem.samples.sources import ResidentShards, Streams
from dstorm.problem.samples.trees import Samples, Tree
from dstorm.training.agreement import Description, nearly_equal, ranks_differ
from dstorm.training.evaluation.agent_group import AgentGroup
from dstorm.training.evaluation.extra_metrics import ClassMetric, Metric, ReferenceMetric
from dstorm.training.evaluation.metrics import Evaluator
from dstorm.training.evaluation.rows import TrainingSet
from dstorm.training.inactive import uncharged
from dstorm.training.link_checks import link_faults
from dstorm.training.run_options import UNTIMED, Budget, Execution, OneCost
from dstorm.training.setup import Setup


@dataclass(kw_only=True)
class Task:
    """A checked run with its module and data on the device. `assembly.make_task` makes it."""

    module: nn.Module
    """On the run's device, and of its type. The run overwrites its weights."""
    loss: Loss
    setup: Setup
    method: Method
    topology: Topology
    world: World
    data: ResidentShards | Streams
    example: Samples
    """A few training samples, the same on every rank."""
    start: Tensor
    """The starting weights: (local agents, parameters). A shared start is a view of one row."""
    evaluation: Samples | None
    """The samples behind the training metrics, where these are not the shards."""
    test: Samples | None
    budget: Budget | None
    """None runs until a stream ends."""
    seed: int
    execution: Execution
    description: Description
    """The settings that all ranks, and a checkpoint, must agree on."""
    conditions: Conditions
    """The network's conditions, with the method's own compression."""
    reference: Tensor | None = None
    """The weights that suboptimality and distance are measured from: (parameters,)."""
    sparse: bool = False
    """Whether any rank holds sparse inputs."""
    users_module: bool = False
    """Whether `module` is the user's own, and not one that was built for this run."""
    result_device: torch.device | None = None
    """Where the trained model is handed back; unset, on the run's device."""
    trial_gradient: list[float] = field(default_factory=list)
    """A few numbers that identify the gradient on `example`. `autograd` fills them in."""
    chunks_confirmed: list[bool] | None = field(default=None, init=False)
    """Whether chunks are right in evaluation, and in training. Unless a checkpoint has told,
    `evaluator` finds out."""
    _autograd: Autograd | None = field(default=None, init=False)
    _evaluator: Evaluator | None = field(default=None, init=False)

    def measures(self) -> list[str]:
        """The costs in which the budget and the gap between records are given."""
        settings = (self.budget, self.setup.record_every)
        return [setting.given()[0] for setting in settings if isinstance(setting, OneCost)]

    def users_steps(self) -> list[str]:
        """The names of the user's classes that act on all the local agents' rows at once."""
        parts = (self.method, *parts_of(self.method), self.setup.regularizer, self.setup.penalty)
        return [type(part).__name__ for part in parts if part and is_users(type(part))]

    @contextmanager
    def seeded(self, purpose: str) -> Iterator[None]:
        """Seed the global generators for those classes, in a block outside the iterations."""
        generators = UserGenerators(self.start.device)
        with generators.kept():
            if self.users_steps():
                generators.seed(derived_seed(self.seed, purpose))
            yield

    def autograd(self) -> Autograd:
        """The module, once it is tried on `example`. Every rank must make the first call."""
        if self._autograd is None:
            self._autograd = self._probed_autograd()
        return self._autograd

    def evaluator(self) -> Evaluator:
        """What computes the metrics. Every rank must make the first call: it probes the model."""
        if self._evaluator is None:
            self._evaluator = self._make_evaluator()
        return self._evaluator

    def assemble(self) -> tuple[Tensor, Problem, Network, Evaluator]:
        """Make a fresh problem and network for the method. Every rank must call this.

        Returns:
            The start, projected onto the regulariser's domain; those two; and the evaluator.
        """
        evaluator = self.evaluator()
        iterations = self.budget.iterations if self.budget else None
        self._check_method(iterations)
        self._check_clock()
        if self.world.rank == 0 and self.execution.fast_paths:
            logging.getLogger("dstorm").info(f"gradients: {evaluator.backend.description}")
        measure, limit = self.budget.given() if self.budget else ("", 1)

        def share_spent() -> float:
            return cost_so_far(measure, problem, network) / limit

        problem = Problem(
            data=self.data,
            backend=evaluator.backend,
            prox=evaluator.regularizer.prox,
            own=self.world.agents(self.topology.agents),
            seed=self.seed,
            iterations=iterations,
            loss_scale=self.method.loss_scale,
            spent=share_spent if self.budget else None,
            penalty=evaluator.penalty,
            augment=self.setup.augment,
            agents=self.topology.agents,
        )
        problem.regularized = not isinstance(self.setup.regularizer, NoRegularizer)
        problem.clip = self.method.link_setting("clip")
        problem.layout = evaluator.autograd.layout
        network = Network(
            self.topology,
            self.world,
            self.start,
            rounds=self.method.mixing_rounds(self.topology.rho),
            cuda_aware=self.execution.cuda_aware_mpi,
            centralized=self.method.centralized,
            compiled=evaluator.backend.compiled,
            conditions=self.conditions,
            seed=self.seed,
            gradients=lambda: problem.counts["gradients"],
            reads_activity=self.method.reads_activity,
        )
        if self.reference is not None:
            evaluator.measure_from(self.reference, self.start.dtype)
        with self.seeded("projection"):
            rows = self.start.clone(memory_format=torch.contiguous_format)
            start = evaluator.regularizer.prox(rows, 0.0)
        return start, problem, network, evaluator

    def _check_method(self, iterations: int | None) -> None:
        """Refuse a method that does not suit the graph, the links or the shards."""
        faults = [
            *self.method.faults(self.topology, iterations),
            *link_faults(self.method, self.topology, self.conditions),
            *regularizer_faults(self.method, self.setup.regularizer),
        ]
        if isinstance(self.data, ResidentShards):
            faults += self.method.batch_faults(self.data.smallest)
        if faults:
            raise SettingsError(faults).under("method")

    def _check_clock(self) -> None:
        """Refuse a budget, or a gap between records, in a cost that needs simulated time."""
        counted = counted_costs({"network": dict(self.conditions)})
        if any(measure not in counted for measure in self.measures()):
            raise DstormError(UNTIMED)

    def _make_evaluator(self) -> Evaluator:
        shards = self.data.shards() if isinstance(self.data, ResidentShards) else []
        autograd = self.autograd()
        if not self.start.is_meta:
            self._confirm_chunks(autograd, shards)
        agents = self.topology.agents
        honest = np.flatnonzero(self.conditions.honest(agents)).tolist()
        measure = self.setup.measure
        measured = training = TrainingSet(shards, self.evaluation)
        if measure.rows:
            measured = training.sampled(measure.rows, agents, self.world.agents(agents), self.seed)
        demand = Demand(
            agents=self.topology.agents,
            samples=sum(self.data.sizes) if isinstance(self.data, ResidentShards) else 0,
            batch=self.method.batch if isinstance(self.method.batch, int) else 1,
            sparse=self.sparse,
        )
        layout = autograd.layout
        penalty = self.setup.penalty
        with self.seeded("penalty"):
            bound_penalty = BoundPenalty(penalty, layout, self.start[0]) if penalty else None
        return Evaluator(
            backend=choose_backend(autograd, self.example, self.execution.fast_paths, demand),
            autograd=autograd,
            regularizer=self.setup.regularizer.bind(layout),
            penalty=bound_penalty,
            training=training,
            measured=measured,
            test=self.test,
            world=self.world,
            agents=self.topology.agents,
            honest=AgentGroup(honest, agents, self.world),
            metrics=[self._with_seed(metric) for metric in self.setup.metrics],
            per_agent=[one for one in self.setup.added_columns().values() if one.at_each_agent],
            with_stationarity=measure.stationarity,
        )

    def _with_seed(self, metric: Metric) -> Metric:
        if not is_users(type(metric)) or isinstance(metric, ClassMetric | ReferenceMetric):
            return metric
        seed = derived_seed(self.seed, "metric")
        return _SeededMetric(name=metric.column(), metric=metric, seed=seed)

    def _probed_autograd(self) -> Autograd:
        """Try the module on the data, to refuse it or learn what autograd may assume of it."""
        autograd = Autograd(self.module, self.loss, self.setup.autocast_type())
        batch_norms = probe.batch_norms(autograd)
        if batch_norms and not self.setup.batch_norm:
            raise DstormError(
                f"layer '{batch_norms[0]}' is batch normalisation, which couples the samples of a"
                " batch: its gradient is no unbiased estimate of the full one, as every method"
                " assumes. Set `batch_norm` to `local` to train it all the same, or use"
                " nn.GroupNorm"
            )
        self.trial_gradient = probe.examine(autograd, self.example, len(self.start), self.sparse)
        self._require_same_trial_gradient(autograd)
        return autograd

    def _confirm_chunks(self, autograd: Autograd, shards: list[Samples]) -> None:
        if self.chunks_confirmed is None:
            sets = shards + [samples for samples in (self.evaluation, self.test) if samples]
            verdicts = self.world.all_gather(confirm_chunks(autograd, self.example, sets))
            self.chunks_confirmed = [all(of_ranks) for of_ranks in zip(*verdicts, strict=True)]
        autograd.chunks_in_evaluation, autograd.chunks_in_training = self.chunks_confirmed

    def _require_same_trial_gradient(self, autograd: Autograd) -> None:
        tolerance = probe.gradient_tolerance(probe.tolerance_of(autograd))
        by_rank = self.world.all_gather(self.trial_gradient)
        for rank, gradient in enumerate(by_rank):
            if not nearly_equal(by_rank[0], gradient, tolerance):
                raise ranks_differ(
                    rank, "the model or the loss: their gradients differ on one batch"
                )


class _SeededMetric(Metric):
    """A user's metric, with the same random numbers at every record of one seed."""

    metric: Metric
    seed: int

    def value(self, module: nn.Module, inputs: Tree, targets: Tree) -> float:
        with seeded(self.seed, next(module.parameters()).device):
            return self.metric.value(module, inputs, targets)


def cost_so_far(measure: str, problem: Problem, network: Network) -> float:
    """The value of a cost that the problem or the network counts. It is the same on all ranks."""
    if measure == "passes":  # worked out from two counts
        return problem.passes() - uncharged(measure, problem)
    counter = problem if COSTS[measure].counted_by == "problem" else network
    return counter.counts[measure] - uncharged(measure, problem)
