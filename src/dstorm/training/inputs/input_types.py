"""Finding the types in which a module and its loss take the data, by trying them."""

import itertools
import re
from collections.abc import Iterator
from contextlib import suppress

import torch
from torch import Tensor, nn

from dstorm.base.errors import DstormError
from dstorm.base.plugins import blamed
from dstorm.base.seeding import UserGenerators
from dstorm.problem.gradients.autograd import MODEL_FAILS, Autograd
from dstorm.problem.losses import CrossEntropy, Function, Loss, OutputLoss
from dstorm.problem.module_state import borrowed
from dstorm.problem.samples.batch import Batch
from dstorm.problem.samples.trees import Samples, Tree, call, leaves, mapped, rows_of

MOST_TRIES = 100
MOST_COMBINATIONS = 10**5
"""How many combinations of types are ranked, to find those that are tried."""
_ABOUT_TYPES = re.compile(r"dtype|\btype\b|Long|Float|Double|Byte|Bool|Half")


def with_working_types(module: nn.Module, loss: Loss, example: Samples) -> Samples:
    """The example as it is, if that trains, or else with the fewest conversions that do."""
    inputs, targets = example
    if _is_cross_entropy(loss) and isinstance(targets, Tensor) and not targets.is_floating_point():
        example = inputs, targets.long()
    errors = []
    for converted in _conversions(module, example):
        try:
            with borrowed(module):
                _try_gradient(Autograd(module, loss), converted)
            return converted
        except DstormError as failure:
            errors.append(failure)
    # An error that is not about types is more likely to be the real fault.
    error = next((error for error in errors if not _ABOUT_TYPES.search(str(error))), errors[0])
    if error.__cause__ is None:  # one of dstorm's own refusals, which says enough
        raise error
    raise DstormError(f"{error}. {_advice(example)}") from error.__cause__


def output_shape(module: nn.Module, inputs: Tree, device: torch.device) -> torch.Size | None:
    """The shape of the outputs for this batch; None if the module fails or gives no tensor."""
    for converted in _conversions(module, inputs):
        batch = mapped(lambda part: part.to(device, copy=True), converted)
        with borrowed(module), UserGenerators(device).kept(), torch.no_grad(), suppress(Exception):
            return getattr(call(module.eval(), batch), "shape", None)
    return None


def check_targets(autograd: Autograd, row: Tensor, example: Samples, sets: list[Samples]) -> None:
    """Refuse targets that do not suit the loss and the outputs at the weights `row`.

    This must come before any training step, since on a GPU a label out of range ends the process.
    """
    if isinstance(autograd.loss, OutputLoss):
        with autograd.evaluating(row), blamed(MODEL_FAILS):
            outputs = autograd.outputs(example[0])
            for _, targets in sets:
                autograd.loss.check(outputs, targets)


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


def _try_gradient(autograd: Autograd, example: Samples) -> None:
    row = autograd.layout.read(autograd.module)
    check_targets(autograd, row, example, [example])
    batch_of_one_agent = Batch.of(rows_of(example, None), int)
    autograd.gradients([row[None]], batch_of_one_agent, 1.0)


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
