"""Finding the types in which a module and its loss take the data, by trying them."""

import itertools
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from dstorm.base.errors import DstormError
from dstorm.base.plugins import blamed
from dstorm.base.seeding import UserGenerators
from dstorm.problem.base_loss import Loss, OutputLoss
from dstorm.problem.gradients import probe
from dstorm.problem.gradients.autograd import MODEL_FAILS, Autograd
from dstorm.problem.gradients.footprint import few_rows, footprint, uncompiled
from dstorm.problem.losses import CrossEntropy, Function
from dstorm.problem.module_state import borrowed
from dstorm.problem.outputs import logits_of
from dstorm.problem.samples.batch import Batch
from dstorm.problem.samples.trees import Samples, Tree, call, leaves, mapped, rows_of
from dstorm.training.inputs.conversion import sample_shapes
from dstorm.training.inputs.padding import has_tokens

MOST_TRIES = 100
MOST_COMBINATIONS = 10**5
"""How many combinations of types are ranked, to find those that are tried."""
_ABOUT_TYPES = re.compile(r"dtype|\btype\b|Long|Float|Double|Byte|Bool|Half")


def check_no_autocast(device: torch.device) -> None:
    """The caller's autocast would round the mixing too, and keep stale copies of the weights."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        raise DstormError(
            "a run cannot start inside `torch.autocast`, which would round the mixing too: call it"
            ' outside, with precision="bfloat16"'
        )


def with_working_types(
    module: nn.Module, loss: Loss, example: Samples, precision: torch.dtype | None = None
) -> Samples:
    """The example as it is, if that trains, or else with the fewest conversions that do.

    For a large module it is cut to a few samples, which keeps all later trials short.
    """
    inputs, targets = example
    if _is_cross_entropy(loss) and isinstance(targets, Tensor) and not targets.is_floating_point():
        example = inputs, targets.long()
    errors = []
    for converted in _conversions(module, example):
        try:
            with borrowed(module), uncompiled(module):
                return _tried(Autograd(module, loss, precision), converted)
        except DstormError as failure:
            errors.append(failure)
    # An error that is not about types is more likely to be the real fault.
    error = next((error for error in errors if not _ABOUT_TYPES.search(str(error))), errors[0])
    if error.__cause__ is None:  # one of dstorm's own refusals, which says enough
        raise error
    raise DstormError(f"{error}. {_advice(example)}") from error.__cause__


def first_result(
    module: nn.Module, tree: Tree, device: torch.device, attempt: Callable[[Tree], Any]
) -> Any:
    """`attempt(tree)` in evaluation mode, in the first types that work; None if none do."""
    for converted in _conversions(module, tree):
        batch = mapped(lambda part: part.to(device, copy=True), converted)
        with borrowed(module), uncompiled(module), UserGenerators(device).kept():
            module.eval()
            with suppress(Exception):
                return attempt(batch)
    return None


def output_shape(module: nn.Module, inputs: Tree, device: torch.device) -> torch.Size | None:
    """The shape of one sample's outputs; None if the module fails or gives no tensor."""

    def shape_of(batch: Tree) -> torch.Size | None:
        with torch.no_grad():
            outputs = logits_of(call(module, batch))
        return outputs.shape[1:] if torch.is_tensor(outputs) else None

    return first_result(module, few_rows((inputs, None))[0], device, shape_of)


def padding_is_harmless(
    module: nn.Module, loss: Loss, precision: torch.dtype | None, samples: Samples, padded: Samples
) -> bool | None:
    """Whether both have one loss and gradient; None if the samples have no finite loss."""
    with borrowed(module):
        autograd = Autograd(module, loss, precision)
        if probe.batch_norms(autograd):  # whose statistics would include the padding
            return False
        row = probe.perturbed(autograd.layout.read(module))
        try:
            with probe.plainly(autograd, samples):
                autograd.computes_in_half = footprint(autograd, row, samples).computes_in_half
                first = autograd.totals(row, *samples, gradient=True)
                second = autograd.totals(row, *padded, gradient=True)
        except DstormError:
            return False
    if not torch.as_tensor(first.loss / first.terms).isfinite():
        return None
    return probe.same_means(first, second, probe.tolerance_of(autograd))


def check_targets(autograd: Autograd, row: Tensor, example: Samples, sets: list[Samples]) -> None:
    """Refuse targets that do not suit the loss and the outputs at the weights `row`.

    This must come before any training step, since on a GPU a label out of range ends the process.
    """
    if isinstance(autograd.loss, OutputLoss):
        with autograd.evaluating(row), uncompiled(autograd.module), blamed(MODEL_FAILS):
            outputs = autograd.outputs(example[0])
            for samples in sets:
                is_alike = sample_shapes(samples) == sample_shapes(example)
                if is_alike or not has_tokens(example[0]):
                    autograd.loss.check(outputs, samples[1])
                else:  # sequences of another length
                    autograd.loss.check(autograd.outputs(few_rows(samples)[0]), samples[1])


def _is_cross_entropy(loss: Loss) -> bool:
    is_pytorchs = isinstance(loss, Function) and loss.ignored() is not None
    return is_pytorchs or isinstance(loss, CrossEntropy)


def _conversions(module: nn.Module, tree: Tree) -> Iterator[Tree]:
    """The tree with each combination of types for its tensors, the least changed first."""
    float_types = [weight.dtype for weight in module.parameters() if weight.is_floating_point()]
    float_types = list(dict.fromkeys(float_types))
    options = [_candidate_types(part, float_types) for part in leaves(tree)]
    # A choice has an index into each tensor's options, where 0 keeps its type.
    every_choice = itertools.product(*(range(len(types)) for types in options))
    choices = itertools.islice(every_choice, MOST_COMBINATIONS)
    floats_as_module = tuple(
        types.index(float_types[0]) if types[0].is_floating_point else 0 for types in options
    )

    def rank(choice: tuple[int, ...]) -> float:
        # The usual mend comes right after no change at all, however many tensors it converts.
        return 0.5 if choice == floats_as_module and any(choice) else sum(choice)

    for choice in sorted(choices, key=rank)[:MOST_TRIES]:
        chosen = (types[index] for types, index in zip(options, choice, strict=True))
        yield mapped(lambda part, chosen=chosen: part.to(next(chosen)), tree)


def _candidate_types(part: Tensor, float_types: list[torch.dtype]) -> list[torch.dtype]:
    """The tensor's own type, and then those to which it may be converted."""
    if part.is_complex():
        others = [dtype.to_complex() for dtype in float_types if dtype.itemsize > 2]
    elif not part.is_floating_point():
        others = [torch.int64, *float_types]
    elif (part % 1 == 0).all():
        others = [*float_types, torch.int64]
    else:
        others = float_types
    return list(dict.fromkeys([part.dtype, *others]))


def _tried(autograd: Autograd, example: Samples) -> Samples:
    """Take a gradient on a few samples, and return as many as further trials can afford."""
    row = autograd.layout.read(autograd.module)
    few = few_rows(example)
    check_targets(autograd, row, few, [example])
    autograd.gradients([row[None]], Batch.of(rows_of(few, None), int), 1.0)
    return few if not row.is_meta and footprint(autograd, row, few).is_large else example


def _advice(example: Samples) -> str:
    def form(part: Tensor) -> str:
        return f"{list(part.shape[1:])} {part.dtype}".replace("torch.", "")

    inputs, targets = mapped(form, example)
    advice = (
        f"A sample has the inputs {inputs} and the targets {targets}, and no other type"
        " helped: see that loss(model(inputs), targets).backward() runs on a batch"
    )
    if not isinstance(example[0], Tensor):
        advice += (
            ". A tuple or dict is spread over the arguments of `forward` if it has room for them"
        )
    return advice
