"""Gradients of any module by autograd: the general path, and the reference for the fast ones."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from dstorm.base.errors import DstormError
from dstorm.problem.backend import Backend, Batch, Loss, Totals
from dstorm.problem.layout import Layout

CHUNK = 512


class Autograd(Backend):
    """One copy of the module, whose weights are views of a row that each agent fills in turn."""

    def __init__(self, module: nn.Module, loss: Loss, inputs: Tensor) -> None:
        self.module, self.loss = copy.deepcopy(module), loss
        layout = Layout(self.module)
        self.row = layout.read(self.module)
        self.parameters = [self.module.get_parameter(slot.name) for slot in layout.slots]
        for parameter, view in zip(self.parameters, layout.split(self.row), strict=True):
            parameter.data = view
        trial = inputs.clone()
        self.stochastic = _draws_random_numbers(self.module.train(), trial)
        self.changes_inputs = trial._version > 0  # as a first layer with inplace=True does

    def gradients(self, points: Sequence[Tensor], batch: Batch, scale: float) -> list[Tensor]:
        results = [torch.empty_like(point) for point in points]
        generator = _generator(self.row.device)
        with _restored(generator), torch.enable_grad():
            samples = zip(batch.inputs.unbind(), batch.targets.unbind(), strict=True)
            for agent, (inputs, targets) in enumerate(samples):
                seed = batch.noise(agent) if self.stochastic else None
                for point, result in zip(points, results, strict=True):
                    self.row.copy_(point[agent])
                    if seed is not None:
                        generator.manual_seed(seed)
                    self._backward(self.loss(self._outputs(inputs), targets), result[agent])
        return results if scale == 1 else [result.mul_(scale) for result in results]

    def totals(self, row: Tensor, inputs: Tensor, targets: Tensor, gradient: bool) -> Totals:
        self.row.copy_(row)
        self.module.eval()
        loss, correct = row.new_zeros(()), row.new_zeros(())
        total, part = torch.zeros_like(row), torch.empty_like(row)
        for chunk, labels in zip(inputs.split(CHUNK), targets.split(CHUNK), strict=True):
            with torch.set_grad_enabled(gradient):
                outputs = self._outputs(chunk)
                mean = self.loss(outputs, labels)
            if gradient:
                self._backward(mean, part)
                total.add_(part, alpha=len(chunk))
            loss += mean.detach() * len(chunk)
            correct += _correct(outputs, labels)
        self.module.train()
        return Totals(loss, correct, total if gradient else None)

    def _outputs(self, inputs: Tensor) -> Tensor:
        return self.module(inputs.clone() if self.changes_inputs else inputs)

    def _backward(self, loss: Tensor, out: Tensor) -> None:
        parts = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        torch.cat([part.reshape(-1) for part in parts], out=out)


def _correct(outputs: Tensor, targets: Tensor) -> Tensor | float:
    scores_of_classes = isinstance(outputs, Tensor) and outputs.ndim == 2 and outputs.shape[1] > 1
    if scores_of_classes and targets.ndim == 1 and not targets.is_floating_point():
        return (outputs.argmax(1) == targets).sum()
    return torch.nan


@contextmanager
def _restored(generator: torch.Generator) -> Iterator[None]:
    """Leave the user's random stream as it was."""
    before = generator.get_state()
    try:
        yield
    finally:
        generator.set_state(before)


def _generator(device: torch.device) -> torch.Generator:
    if device.type == "cuda":
        return torch.cuda.default_generators[device.index]
    return torch.default_generator


def _draws_random_numbers(module: nn.Module, inputs: Tensor) -> bool:
    """Try the module on `inputs`, and refuse layers whose state no agent could agree on."""
    for name, layer in module.named_modules():
        if isinstance(layer, nn.modules.batchnorm._BatchNorm):
            raise DstormError(
                f"layer '{name}' is batch normalisation, which couples the samples of a batch: its"
                " gradient is no unbiased estimate of the full one, as every method assumes, and"
                " its running statistics are not mixed. Use nn.GroupNorm or nn.LayerNorm"
            )
    generator = _generator(inputs.device)
    with _restored(generator), torch.no_grad():
        before = generator.get_state()
        module(inputs)
        return not torch.equal(before, generator.get_state())
