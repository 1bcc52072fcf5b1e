"""Many agents' gradients of any module in one call, by `torch.vmap`.

Nothing is traced: the module's own Python runs in every call, so no branch or setting is frozen.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from dstorm.problem.gradients.autograd import Autograd
from dstorm.problem.gradients.backend import GradientPath, Totals, Unsuited
from dstorm.problem.gradients.footprint import activation_bytes
from dstorm.problem.gradients.operations import BATCHABLE, operations_of
from dstorm.problem.gradients.padding import Blocks
from dstorm.problem.gradients.recognise import has_hooks
from dstorm.problem.module_state import borrowed
from dstorm.problem.samples.batch import Batch
from dstorm.problem.samples.trees import Samples, Tree, count, leaves, mapped

# Agents are taken in blocks whose weights and activations, at one point, fill about this much.
CPU_BYTES = 2**23
DEVICE_BYTES = 2**30
MIN_BLOCK_AGENTS = 8
"""If fewer fill a block, one agent's work is so large that going agent by agent is as fast."""
_UNBATCHABLE = (nn.RNNBase, nn.RNNCellBase, torch.jit.ScriptModule)


class Vectorised(GradientPath):
    """Making one tries the module out, and raises `Unsuited` if it cannot be taken this way."""

    def __init__(self, autograd: Autograd, example: Samples, batch_size: int = 0) -> None:
        self.autograd = autograd
        start = autograd.layout.read(autograd.module)
        _check_structure(autograd, start)
        numbers = {id(parameter): number for number, parameter in enumerate(autograd.parameters)}
        # Each place that holds a trainable parameter: a layer's dict, the key, and which one it is.
        self._places: list[tuple[Any, str, int]] = [
            (layer._parameters, name, numbers[id(parameter)])
            for layer in autograd.module.modules()
            for name, parameter in layer._parameters.items()
            if id(parameter) in numbers
        ]
        self._sizes = [parameter.numel() for parameter in autograd.parameters]
        self._block_bytes = CPU_BYTES if start.is_cpu else DEVICE_BYTES
        self._blocks = Blocks()
        self._row_bytes = start.nbytes
        self._sample_bytes = activation_bytes(autograd, start, example)
        self.agents_per_block(batch_size)  # before the trials, which a large module is spared
        self._has_dropout = True  # until the trial shows that it has none
        self.operations = operations_of(autograd, start, example)
        """What the module and the loss run on the example."""
        # By the size of a batch, on which a module may branch. On its values `vmap` lets none.
        self._unbatchable = {count(example): self.operations - BATCHABLE}
        self._try_out(start, example)
        _refuse(self._unbatchable[count(example)])

    def agents_per_block(self, batch_size: int) -> int:
        agents = self._block_bytes // (self._row_bytes + batch_size * self._sample_bytes)
        if agents < MIN_BLOCK_AGENTS:
            raise Unsuited("one agent's work is so large that batching gains nothing")
        return agents

    def gradients(self, points: Sequence[Tensor], batch: Batch, scale: float) -> list[Tensor]:
        if batch.size not in self._unbatchable:
            operations = operations_of(self.autograd, points[0][0].detach(), batch.of_agent(0))
            self._unbatchable[batch.size] = operations - BATCHABLE
        _refuse(self._unbatchable[batch.size])
        return self._in_blocks(points, batch, scale)

    def _in_blocks(self, points: Sequence[Tensor], batch: Batch, scale: float) -> list[Tensor]:
        max_agents = self.agents_per_block(batch.size)
        try:
            return self._blocks(batch, max_agents, partial(self._block, scale), *points)
        except Exception as error:  # autograd will say what is wrong, if anything is
            raise Unsuited(f"torch.vmap fails on it ({str(error).splitlines()[0]:.90})") from error

    def totals(self, row: Tensor, inputs: Tree, targets: Tree, gradient: bool) -> Totals:
        return self.autograd.totals(row, inputs, targets, gradient)

    def _block(self, scale: float, batch: Batch, *points: Tensor) -> list[Tensor]:
        """The gradients of one block. `vmap` runs over every pair of a point and an agent."""
        autograd = self.autograd
        pairs = len(points) * batch.agents
        # Joined, the samples are copies, in which the module may work.
        samples = mapped(
            lambda part: torch.cat([part] * len(points)), (batch.inputs, batch.targets)
        )
        parts = torch.cat(points).detach().split(self._sizes, 1)
        weights = [
            part.view(pairs, *slot.shape).requires_grad_()
            for part, slot in zip(parts, autograd.layout.slots, strict=True)
        ]

        def loss(own_weights: list[Tensor], own_leaves: list[Tensor], agent: Tensor) -> Tensor:
            remaining = iter(own_leaves)  # vmap takes no None, so the tree is put together here
            inputs, targets = mapped(lambda _: next(remaining), samples)
            dropout = _SeededDropout(batch, agent) if self._has_dropout else nullcontext()
            with self._using(own_weights), dropout:
                value = autograd.loss.value(autograd.module, inputs, targets)
            self._drew_masks = isinstance(dropout, _SeededDropout) and bool(dropout.generators)
            return value

        agents = torch.arange(pairs, device=points[0].device) % batch.agents
        with torch.enable_grad():
            total = torch.vmap(loss)(weights, leaves(samples), agents).sum()
            gradients = torch.autograd.grad(total * scale, weights, materialize_grads=True)
        self._last_loss = total.detach()
        result = points[0].new_empty(pairs, points[0].shape[1])
        for part, gradient in zip(result.split(self._sizes, 1), gradients, strict=True):
            part.view(gradient.shape).copy_(gradient)
        return list(result.split(batch.agents))

    @contextmanager
    def _using(self, weights: list[Tensor]) -> Iterator[None]:
        """Put these tensors in the place of the module's parameters for a while."""
        try:
            for parameters, name, number in self._places:
                parameters[name] = weights[number]
            yield
        finally:
            for parameters, name, number in self._places:
                parameters[name] = self.autograd.parameters[number]

    def _try_out(self, start: Tensor, example: Samples) -> None:
        """Take one gradient while the module's own weights are NaN, so that any use shows."""
        autograd = self.autograd
        batch = Batch.of(mapped(lambda part: torch.stack([part, part]), example), seeds=int)
        with borrowed(autograd.module), autograd.generators.kept(), warnings.catch_warnings():
            warnings.filterwarnings("error", "There is a performance drop")
            autograd.layout.write(autograd.module, torch.full_like(start, torch.nan))
            before = _attributes(autograd.module), autograd.generators.position()
            found = self._in_blocks([torch.stack([start, start])], batch, scale=1.0)[0]
            after = _attributes(autograd.module), autograd.generators.position()
        if before != after:
            raise Unsuited("the model keeps values between calls, or draws random numbers")
        if not (found.is_meta or (found.isfinite().all() and self._last_loss.isfinite())):
            raise Unsuited("the model or the loss reaches its weights other than through the model")
        self._has_dropout = self._drew_masks


def _refuse(unbatchable: set[str]) -> None:
    if unbatchable:
        raise Unsuited(f"torch.vmap is not known to be right for {min(unbatchable)}")


def _check_structure(autograd: Autograd, start: Tensor) -> None:
    layers = list(autograd.module.modules())
    if has_hooks(autograd.module):
        raise Unsuited("the model has hooks")
    if autograd.buffers.rows:
        raise Unsuited("each agent updates buffers of its own")
    if any(isinstance(layer, _UNBATCHABLE) for layer in layers):
        raise Unsuited("recurrent and TorchScript layers cannot be batched")
    if start.is_cpu and any(isinstance(layer, nn.modules.conv._ConvNd) for layer in layers):
        raise Unsuited("on the CPU, convolutions are slower when batched")
    has_mixed_types = any(parameter.dtype != start.dtype for parameter in autograd.parameters)
    if has_mixed_types or start.itemsize < 4:
        raise Unsuited("the weights are not all float32, or all float64")


def _attributes(module: nn.Module) -> list[Any]:
    """A value that changes when any layer's attribute, or an item in one, is replaced."""

    def identities(value: Any) -> Any:
        if isinstance(value, dict):
            return [(key, identities(item)) for key, item in value.items()]
        return list(map(id, value)) if isinstance(value, list | set) else id(value)

    return [identities(vars(layer)) for layer in module.modules()]


class _SeededDropout(TorchFunctionMode):
    """Under `vmap`, gives each agent the dropout masks that it would get from `Autograd`."""

    def __init__(self, batch: Batch, agent: Tensor) -> None:
        super().__init__()
        self.batch = batch
        self.agent = agent
        self.generators: list[torch.Generator] = []

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        chosen = self._dropout if function is nn.functional.dropout else function
        return chosen(*args, **(kwargs or {}))

    def _dropout(
        self, values: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False
    ) -> Tensor:
        if not (training and 0 < p < 1 and values.is_cpu):
            return nn.functional.dropout(values, p, training, inplace)
        if not self.generators:
            seeds = map(self.batch.seeds, range(self.batch.agents))
            self.generators = [torch.Generator().manual_seed(seed) for seed in seeds]
        with torch._C._DisableFuncTorch():  # vmap refuses to draw
            masks = torch.empty(self.batch.agents, *values.shape, dtype=values.dtype)
            for mask, generator in zip(masks, self.generators, strict=True):
                mask.bernoulli_(1 - p, generator=generator)
        own_mask = masks.div_(1 - p).index_select(0, self.agent[None])[0]
        return values.mul_(own_mask) if inplace else values * own_mask
