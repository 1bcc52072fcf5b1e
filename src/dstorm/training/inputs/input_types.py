"""Finding the types in which a module and its loss take the data, by trying them."""

import itertools
import re

import torch
from torch import Tensor, nn

from dstorm.base.errors import DstormError
from dstorm.base.plugins import blamed
from dstorm.problem.gradients.autograd import FAILS, Autograd
from dstorm.problem.gradients.backend import Batch
from dstorm.problem.losses import CrossEntropy, Function, Loss, OfOutputs
from dstorm.problem.module_state import borrowed
from dstorm.problem.samples.trees import Samples, leaves, mapped, rows_of

MOST_TRIES = 100
_ABOUT_TYPES = re.compile(r"dtype|\btype\b|Long|Float|Double|Byte|Bool|Half")


def fitted(module: nn.Module, loss: Loss, example: Samples) -> Samples:
    """The example as it is, if that trains, or else with the fewest conversions that do."""
    inputs, targets = example
    cross_entropy = isinstance(loss, CrossEntropy) or (
        isinstance(loss, Function) and loss.ignored() is not None
    )
    if cross_entropy and isinstance(targets, Tensor) and not targets.is_floating_point():
        example = inputs, targets.long()
    reals = list(dict.fromkeys(p.dtype for p in module.parameters() if p.is_floating_point()))
    options = [_types(part, reals) for part in leaves(example)]
    picks = itertools.islice(itertools.product(*(range(len(one)) for one in options)), 10**5)
    errors = []
    # The usual mend comes early, however many parts there are: all real numbers as the model's.
    usual = tuple(one.index(reals[0]) if one[0].is_floating_point else 0 for one in options)
    for pick in sorted(picks, key=lambda pick: 0.5 * any(pick) if pick == usual else sum(pick))[
        :MOST_TRIES
    ]:
        types = iter(one[at] for one, at in zip(options, pick, strict=True))
        attempt = mapped(lambda part, types=types: part.to(next(types)), example)
        try:
            with borrowed(module):
                _train_on(Autograd(module, loss), attempt)
            return attempt
        except DstormError as failure:
            errors.append(failure)
    error = next((one for one in errors if not _ABOUT_TYPES.search(str(one))), errors[0])
    if error.__cause__ is None:
        raise error
    about = mapped(
        lambda part: f"{list(part.shape[1:])} {part.dtype}".replace("torch.", ""), example
    )
    raise DstormError(
        f"{error}. A sample has the inputs {about[0]} and the targets {about[1]}, and no other type"
        " helped: see that loss(model(inputs), targets).backward() runs on a batch"
        + ". A tuple or dict is spread over the arguments of `forward` if it has room for them"
        * (not isinstance(inputs, Tensor))
    ) from error.__cause__


def _types(part: Tensor, reals: list[torch.dtype]) -> list[torch.dtype]:
    if part.is_complex():
        return list(dict.fromkeys([part.dtype, *(t.to_complex() for t in reals if t.itemsize > 2)]))
    if not part.is_floating_point():
        return list(dict.fromkeys([part.dtype, torch.int64, *reals]))
    whole = [torch.int64] * bool((part % 1 == 0).all())
    return list(dict.fromkeys([part.dtype, *reals, *whole]))


def _train_on(autograd: Autograd, example: Samples) -> None:
    row = autograd.layout.read(autograd.module)
    check_targets(autograd, row, example, [example])
    autograd.gradients([row[None]], Batch.of(rows_of(example, None), int), 1.0)


def check_targets(autograd: Autograd, row: Tensor, example: Samples, sets: list[Samples]) -> None:
    """Before any training step, since on a GPU a label out of range ends the process."""
    if isinstance(autograd.loss, OfOutputs):
        with autograd.evaluating(row), blamed(FAILS):
            outputs = autograd.outputs(example[0])
            for _, targets in sets:
                autograd.loss.check(outputs, targets)
