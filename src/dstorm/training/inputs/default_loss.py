"""The loss of a run that names none: cross-entropy for classes, and otherwise the squared error.

Prepared data says whether its targets are classes. Of a user's tensors it has to be found out.
A model of `transformers` has a loss of its own, which comes first.
"""

import torch
from torch import Tensor, nn

from dstorm.base.errors import DstormError
from dstorm.data.dataset import Dataset
from dstorm.problem.base_loss import Loss
from dstorm.problem.losses import LOSSES, NextToken
from dstorm.training.inputs import pretrained
from dstorm.training.inputs.input_types import output_shape
from dstorm.training.inputs.user_data import UserData

SUM_TOLERANCE = 0.02
"""How far from 1 a soft label's probabilities may sum, since they may have been rounded."""
_NO_TARGETS = (
    'data without targets needs a `loss` of your own, {kind: "file.py:Class"}, or for a language'
    " model the loss next_token"
)


class DefaultLoss:
    """The default of `dstorm.train`'s `loss`, which must differ from asking for cross-entropy."""

    __name__ = "cross_entropy"  # as the released signature has it

    def __repr__(self) -> str:
        return "<cross_entropy for classes, else mse>"


DEFAULT_LOSS = DefaultLoss()


def default_loss(dataset: Dataset) -> Loss:
    """The default for prepared data."""
    if dataset.task == "no targets":
        raise DstormError(_NO_TARGETS)
    if dataset.synthetic_kind == "phase_retrieval":
        return LOSSES.build("phase_retrieval")
    return LOSSES.build("cross_entropy" if dataset.classes else "mse")


def loss_for(
    given: Loss | None,
    data: UserData,
    module: nn.Module,
    device: torch.device,
    dataset: Dataset | None = None,
) -> Loss:
    """The run's loss. `data` is given the targets that it implies. Every rank must call this.

    Args:
        given: The loss that the run names, if any.
        dataset: The prepared data that `data` was read from, if any.
    """
    pretrained.supply_targets(given, data, module)
    loss = given or pretrained.own_loss(module, data.example, device)
    if loss is None:
        loss = default_loss(dataset) if dataset else _default_for_tensors(data, module, device)
    if isinstance(loss, NextToken) and data.example[1] is None:
        data.relabel(pretrained.with_tokens_as_targets)
    return loss


def _default_for_tensors(data: UserData, module: nn.Module, device: torch.device) -> Loss:
    inputs, targets = data.example
    if targets is None:
        raise DstormError(_NO_TARGETS)
    if isinstance(targets, Tensor) and targets.ndim > 1 and not targets.is_floating_point():
        shape = output_shape(module, inputs, device)
        label_shape = targets.shape[1:]
        if shape and shape[:-1] == label_shape != shape[1:] and shape[-1] > 1:
            return LOSSES.build("cross_entropy")  # which finds the classes on the last axis
    # PyTorch's function rather than the kind of that name: checkpoints tell the two apart.
    cross_entropy = nn.functional.cross_entropy
    return LOSSES.build(cross_entropy if _has_classes(data, module, device) else "mse")


def _has_classes(data: UserData, module: nn.Module, device: torch.device) -> bool:
    """Whether the targets are class labels, or soft labels."""
    inputs, targets = data.example
    if not isinstance(targets, Tensor):
        return True  # neither loss takes several targets, as cross-entropy will say
    if targets.ndim == 1 and not targets.is_floating_point():
        return True
    local_targets = [targets for _, targets in data.training_sets()]
    if all(data.world.all_gather(all(map(_are_probabilities, local_targets)))):
        return True
    if targets.is_floating_point() and not (targets % 1 == 0).all():
        return False
    # Whole numbers may be labels or counts. Only for counts is there one output for each target.
    shape = output_shape(module, inputs, device)
    return shape is None or shape.numel() != targets[0].numel()


def _are_probabilities(targets: Tensor) -> bool:
    """Whether they are a distribution over several classes along axis 1, as PyTorch takes them."""
    if targets.ndim < 2 or targets.shape[1] < 2 or targets.is_complex():
        return False
    sums = targets.sum(1).float()
    return bool(targets.min() >= 0 and ((sums - 1).abs() <= SUM_TOLERANCE).all())
