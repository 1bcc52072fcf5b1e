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
from dstorm.problem.gradients.backend import Batch, Gradients, Totals
from dstorm.problem.gradients.probe import activation_bytes
from dstorm.problem.gradients.recognise import Unsuited, has_hooks
from dstorm.problem.module_state import borrowed
from dstorm.problem.samples.trees import Samples, Tree, leaves, mapped

CPU_BYTES, DEVICE_BYTES = 2**23, 2**30
"""Agents are taken in blocks whose weights and activations, at one point, fill about this much."""
FEWEST = 8
"""If fewer would fill a block, one agent's work is large enough for the loop."""
_FUSED = (nn.RNNBase, nn.RNNCellBase, torch.jit.ScriptModule)


class Vectorised(Gradients):
    """Making one tries the module out, and raises `Unsuited` if it cannot be taken this way."""

    def __init__(self, autograd: Autograd, example: Samples) -> None:
        self.autograd, module = autograd, autograd.module
        start, layers = autograd.layout.read(module), list(module.modules())
        if has_hooks(module):
            raise Unsuited("the model has hooks")
        if autograd.buffers.rows:
            raise Unsuited("each agent updates buffers of its own")
        if any(isinstance(layer, _FUSED) for layer in layers):
            raise Unsuited("recurrent and TorchScript layers cannot be batched")
        if start.is_cpu and any(isinstance(layer, nn.modules.conv._ConvNd) for layer in layers):
            raise Unsuited("on the CPU, convolutions are slower when batched")
        if {parameter.dtype for parameter in autograd.parameters} - {
            start.dtype
        } or start.itemsize < 4:
            raise Unsuited("the weights are not all float32, or all float64")
        numbers = {id(parameter): number for number, parameter in enumerate(autograd.parameters)}
        self.places: list[tuple[Any, str, int]] = [
            (layer._parameters, name, numbers[id(parameter)])
            for layer in layers
            for name, parameter in layer._parameters.items()
            if id(parameter) in numbers
        ]
        self.sizes = [parameter.numel() for parameter in autograd.parameters]
        self.row_bytes, self.budget = start.nbytes, CPU_BYTES if start.is_cpu else DEVICE_BYTES
        self.sample_bytes = activation_bytes(autograd, start, example)
        self.drops_out = True  # until the trial shows that it does not
        self._try_out(start, example)

    def most_agents(self, samples: int) -> int:
        most = self.budget // (self.row_bytes + samples * self.sample_bytes)
        if most < FEWEST:
            raise Unsuited("one agent's work is so large that batching gains nothing")
        return most

    def gradients(self, points: Sequence[Tensor], batch: Batch, scale: float) -> list[Tensor]:
        most = self.most_agents(batch.size)
        try:
            return batch.in_blocks(most, partial(self._block, scale), *points)
        except Exception as error:  # the loop will say what is wrong, if anything is
            raise Unsuited(f"torch.vmap fails on it ({str(error).splitlines()[0]:.90})") from error

    def totals(self, row: Tensor, inputs: Tree, targets: Tree, gradient: bool) -> Totals:
        return self.autograd.totals(row, inputs, targets, gradient)

    def _block(self, scale: float, batch: Batch, *points: Tensor) -> list[Tensor]:
        autograd, agents, count = self.autograd, batch.agents, len(points)
        # Joined, the samples are copies, in which the module may work.
        samples = mapped(lambda part: torch.cat([part] * count), (batch.inputs, batch.targets))
        parts = torch.cat(points).detach().split(self.sizes, 1)
        weights = [
            part.view(count * agents, *slot.shape).requires_grad_()
            for part, slot in zip(parts, autograd.layout.slots, strict=True)
        ]

        def value(own: list[Tensor], flat: list[Tensor], agent: Tensor) -> Tensor:
            given = iter(flat)
            inputs, targets = mapped(lambda _: next(given), samples)
            masks = _Masks(batch, agent) if self.drops_out else nullcontext()
            with self._holding(own), masks:
                found = autograd.loss.value(autograd.module, inputs, targets)
            self.masked = isinstance(masks, _Masks) and bool(masks.generators)
            return found

        numbers = torch.arange(count * agents, device=points[0].device) % agents
        with torch.enable_grad():
            total = torch.vmap(value)(weights, leaves(samples), numbers).sum()
            slopes = torch.autograd.grad(total * scale, weights, materialize_grads=True)
        self.total = total.detach()
        result = points[0].new_empty(count * agents, points[0].shape[1])
        for part, slope in zip(result.split(self.sizes, 1), slopes, strict=True):
            part.view(slope.shape).copy_(slope)
        return list(result.split(agents))

    @contextmanager
    def _holding(self, weights: list[Tensor]) -> Iterator[None]:
        try:
            for parameters, name, number in self.places:
                parameters[name] = weights[number]
            yield
        finally:
            for parameters, name, number in self.places:
                parameters[name] = self.autograd.parameters[number]

    def _try_out(self, start: Tensor, example: Samples) -> None:
        """The module's own weights are NaN meanwhile, so that any use of them shows."""
        autograd = self.autograd
        batch = Batch.of(mapped(lambda part: torch.stack([part, part]), example), int)
        with borrowed(autograd.module), autograd.generators.kept(), warnings.catch_warnings():
            warnings.filterwarnings("error", "There is a performance drop")
            autograd.layout.write(autograd.module, torch.full_like(start, torch.nan))
            before = _attributes(autograd.module), autograd.generators.position()
            found = self.gradients([torch.stack([start, start])], batch, 1.0)[0]
            after = _attributes(autograd.module), autograd.generators.position()
        if before != after:
            raise Unsuited("the model keeps values between calls, or draws random numbers")
        if not (found.is_meta or (found.isfinite().all() and self.total.isfinite())):
            raise Unsuited("the model or the loss reaches its weights other than through the model")
        self.drops_out = self.masked


def _attributes(module: nn.Module) -> list[Any]:
    def mark(value: Any) -> Any:
        if isinstance(value, dict):
            return [(key, mark(one)) for key, one in value.items()]
        return [*map(id, value)] if isinstance(value, list | set) else id(value)

    return [mark(vars(layer)) for layer in module.modules()]


class _Masks(TorchFunctionMode):
    """Gives each agent the dropout masks that its seed gives it in the loop."""

    def __init__(self, batch: Batch, agent: Tensor) -> None:
        super().__init__()
        self.batch, self.agent, self.generators = batch, agent, list[torch.Generator]()

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        chosen = self._dropout if function is nn.functional.dropout else function
        return chosen(*args, **kwargs or {})

    def _dropout(
        self, values: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False
    ) -> Tensor:
        if not (training and 0 < p < 1 and values.is_cpu):
            return nn.functional.dropout(values, p, training, inplace)
        seeds = map(self.batch.noise, range(self.batch.agents))
        self.generators = self.generators or [torch.Generator().manual_seed(s) for s in seeds]
        with torch._C._DisableFuncTorch():  # vmap refuses to draw
            masks = torch.empty(self.batch.agents, *values.shape, dtype=values.dtype)
            for mask, generator in zip(masks, self.generators, strict=True):
                mask.bernoulli_(1 - p, generator=generator)
        own = masks.div_(1 - p).index_select(0, self.agent[None])[0]
        return values.mul_(own) if inplace else values * own
