"""Seeing what a user's function hands to PyTorch's losses, and refusing what those get wrong.

They check little of their arguments: some broadcast, and some give a constant or have no minimum.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from dstorm.base.errors import DstormError
from dstorm.problem.samples.trees import Tree, count, mapped, rows_of

BY_LABEL = ("cross_entropy", "nll_loss")
BINARY = ("binary_cross_entropy", "binary_cross_entropy_with_logits", "soft_margin_loss")
_BY_SIGN = ("soft_margin_loss", "hinge_embedding_loss")
_BROADCASTING = (
    *("mse_loss", "l1_loss", "smooth_l1_loss", "huber_loss", "poisson_nll_loss", "kl_div"),
    *_BY_SIGN,
)
_NAMES = {getattr(torch.nn.functional, name): name for name in BY_LABEL + BINARY + _BROADCASTING}
_SUM_TOLERANCE = 0.02
"""How far from 1 probabilities may sum, since they may have been rounded."""

LossFunction = Callable[[Any, Tree], Tensor]


class Call(NamedTuple):
    """One call of a loss of `torch.nn.functional`, which its module makes too."""

    name: str
    outputs: Tensor
    targets: Tensor
    settings: dict[str, Any]

    @property
    def is_reduced(self) -> bool:
        """Whether all its terms count. With `reduction="none"` some may be masked afterwards."""
        return self.settings.get("reduction") != "none"


class _Watch(TorchFunctionMode):
    """Shows each call of a loss to `see`, before it is made."""

    def __init__(self, see: Callable[[Call], None]) -> None:
        super().__init__()
        self.see = see
        self.mixed_column_and_vector = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        shapes = [argument.shape for argument in args if isinstance(argument, Tensor)]
        self.mixed_column_and_vector |= any((*shape, 1) in shapes for shape in shapes)
        if func in _NAMES:
            self.see(Call(_NAMES[func], args[0], args[1], kwargs or {}))
        return func(*args, **(kwargs or {}))


def calls_of(loss: LossFunction, outputs: Tensor, targets: Tensor) -> list[Call]:
    """The calls that `loss` makes for this batch; none if it cannot run without gradients."""
    calls: list[Call] = []
    copies = outputs.detach().clone(), targets.clone()  # it may work in place
    with torch.no_grad(), suppress(Exception), _Watch(calls.append):
        loss(*copies)
        return calls
    return []


def check(loss: LossFunction, outputs: Tensor, targets: Tensor) -> None:
    """Refuse targets, of any number, from which `loss` could not learn with outputs like these."""
    rows = slice(min(count(outputs), count(targets)))
    few_outputs, few_targets = mapped(torch.clone, rows_of((outputs, targets), rows))

    def check_call(call: Call) -> None:
        is_direct = call.outputs is few_outputs and call.targets is few_targets
        if is_direct:
            _check_shapes(call)
            call = call._replace(targets=targets)
        if call.is_reduced:
            _check_values(call)

    watch = _Watch(check_call)
    try:
        with torch.no_grad(), watch:
            loss(few_outputs, few_targets)
    except DstormError:
        raise
    except Exception:  # these outputs are not those of these targets; a real batch will tell
        return
    if watch.mixed_column_and_vector and _ignores_pairing(loss, outputs[rows], targets):
        raise DstormError(
            f"a sample has outputs of shape {list(outputs.shape[1:])} and targets of shape"
            f" {list(targets.shape[1:])}, and the loss broadcasts a column against a vector, so"
            " each output meets every sample's target: give both one shape in the loss"
        )


def _ignores_pairing(loss: LossFunction, like: Tensor, targets: Tensor) -> bool:
    """Whether the loss of one output for each sample is the same if the targets are reversed."""
    if like.numel() != len(like) or targets.numel() != len(targets):
        return False
    spread = torch.linspace(0, len(targets) - 1, len(like), dtype=torch.float64).long()
    ascending = targets.sort(0).values[spread]
    if ascending[0] == ascending[-1]:
        return False
    outputs = torch.linspace(0.1, 0.9, len(like)).to(like).reshape(like.shape)
    with torch.no_grad(), suppress(Exception):
        reversed_value = loss(outputs.clone(), ascending.flip(0))
        return bool(loss(outputs, ascending).isclose(reversed_value, rtol=1e-6, atol=0))
    return False


def _check_shapes(call: Call) -> None:
    if call.name in _BROADCASTING and call.outputs.shape != call.targets.shape:
        built_in = ', or pass loss="mse"' if call.name == "mse_loss" else ""
        raise DstormError(
            f"a sample has outputs of shape {list(call.outputs.shape[1:])} and targets of shape"
            f" {list(call.targets.shape[1:])}, so {call.name} would broadcast them against each"
            f" other: reshape the targets{built_in}"
        )
    if call.name in BY_LABEL and call.outputs.ndim < 2:  # it would take the samples for classes
        raise one_output(call.name)


def _check_values(call: Call) -> None:
    name, outputs, targets, _ = call
    if name in BY_LABEL and outputs.ndim > 1:
        if outputs.shape[1] == 1:
            raise one_output(name)
        if targets.is_floating_point() and targets.ndim == outputs.ndim:
            check_soft_labels(targets)
    elif name in _BY_SIGN and not (targets.abs() == 1).all():
        raise DstormError(f"{name} needs the labels −1 and +1: for 0 and 1, give it 2 × label − 1")
    elif name.startswith("binary") and ((targets < 0) | (targets > 1)).any():
        raise DstormError(
            f"{name} needs targets from 0 to 1, but they run from {float(targets.min()):g} to"
            f' {float(targets.max()):g}: for the labels −1 and +1, pass loss="logistic"'
        )


def one_output(name: str) -> DstormError:
    return DstormError(
        f"{name} needs an output for each class, and the model has only one: for two classes use"
        " the loss logistic, and for numbers mse"
    )


def are_probabilities(values: Tensor, axis: int) -> bool:
    """Whether they are a distribution along this axis."""
    return bool((values >= 0).all() and ((values.sum(axis) - 1).abs() <= _SUM_TOLERANCE).all())


def check_soft_labels(targets: Tensor) -> None:
    """Refuse targets that cross-entropy would misread, as it takes the second axis for classes."""
    if (targets < 0).any():
        raise DstormError(
            "cross_entropy takes a target for each output as the probability of that class, but"
            " some are negative: for the labels ±1 use the loss logistic, and for numbers mse"
        )
    if are_probabilities(targets, -1) and not are_probabilities(targets, 1):
        raise DstormError(
            "the targets have the classes on their last axis, but cross_entropy looks on the"
            " second: give the loss as {kind: cross_entropy, class_axis: last}"
        )
