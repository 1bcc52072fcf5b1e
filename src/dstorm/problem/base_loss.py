"""The base class `Loss`, and `OutputLoss` for those that need only the module's outputs."""

from abc import abstractmethod
from typing import Any

from dstorm.base.deferred import Module, Tensor, torch
from dstorm.base.settings import Component
from dstorm.base.user_code import guarded, one_number
from dstorm.problem.outputs import logits_of
from dstorm.problem.samples.trees import Tree, call

IGNORED = -100
"""The label that cross-entropy leaves out, as in PyTorch."""
Classified = tuple[Tensor, Tensor]
"""Scores of shape (labels, classes), and the labels."""


def _a_mean(result: Any, *_: Any) -> str | None:
    is_mean = torch.is_tensor(result) and result.numel() == 1 and result.is_floating_point()
    return None if is_mean else "the batch's mean as one tensor of a float type"


def _a_count(result: Any, *_: Any) -> str | None:
    is_tensor = torch.is_tensor(result) and result.numel() == 1  # whose value may lie on a GPU
    return None if result is None or is_tensor else one_number(result)


def _scores_and_labels(result: Any, *_: Any) -> str | None:
    is_pair = isinstance(result, list | tuple) and len(result) == 2
    if result is None or (is_pair and all(map(torch.is_tensor, result))):
        return None
    return "two tensors, the scores and the labels, or None"


@guarded("loss", value=_a_mean, of=_a_mean, terms=_a_count, classified=_scores_and_labels)
class Loss(Component):
    """The mean loss of a batch, from the module and the batch.

    A function of (outputs, targets) can be given as `loss` as it is. For a loss that needs the
    module or the inputs, subclass this, declare its settings as annotated attributes, and write
    `value`; `terms` and `classified` are optional. Pass an instance as `loss` to `dstorm.train`, or
    name it in a study as "file.py:Class".

    Example:
        >>> class Reconstruction(dstorm.Loss):
        ...     def value(self, module, inputs, targets):
        ...         return (module(inputs) - inputs).square().mean()
        ...
        ...     def terms(self, inputs, targets):
        ...         return len(inputs)
        >>> Reconstruction().value(torch.nn.ReLU(), torch.tensor([[-2.0, 1.0]]), None)
        tensor(2.)
    """

    @abstractmethod
    def value(self, module: Module, inputs: Tree, targets: Tree) -> Tensor:
        """The mean loss of one agent's batch, as a tensor with one element.

        Args:
            module: The model, which holds that agent's weights.
            inputs: A tensor with a row for each sample, or a tuple or dict of such tensors.
            targets: Likewise, or None if the data has none.

        Example:
            >>> from dstorm.problem.losses import SquaredError
            >>> SquaredError().value(torch.nn.Identity(), torch.ones(2, 1), torch.zeros(2, 1))
            tensor(1.)
        """

    def terms(self, inputs: Tree, targets: Tree) -> Tensor | float | None:
        """How many terms `value` is the mean of, or None unless it is a plain mean over samples.

        With this a large shard is taken in chunks. Without, it goes through the module at once.

        Args:
            inputs: As for `value`.
            targets: As for `value`.

        Example:
            >>> from dstorm.problem.losses import CrossEntropy
            >>> CrossEntropy().terms(torch.ones(3, 5), torch.tensor([0, 1, -100]))
            tensor(2)
        """
        return None

    def classified(self, outputs: Any, targets: Tree) -> tuple[Tensor, Tensor] | None:
        """What accuracy is computed from. By default, integer targets are taken for classes.

        Args:
            outputs: What the module gave for a batch.
            targets: As for `value`.

        Returns:
            Scores of shape (labels, classes) and the labels, or None if this is no classification.
            A label that is no class does not count.

        Example:
            >>> from dstorm.problem.losses import CrossEntropy
            >>> CrossEntropy().classified(torch.tensor([[0.0, 2.0]]), torch.tensor([1]))
            (tensor([[0., 2.]]), tensor([1]))
        """
        outputs = logits_of(outputs)
        if not (torch.is_tensor(outputs) and torch.is_tensor(targets)):
            return None
        if targets.is_floating_point() or outputs.ndim < 2 or outputs.shape[1] < 2:
            return None
        if targets.shape != (len(outputs), *outputs.shape[2:]):
            return None
        return outputs.movedim(1, -1).flatten(0, -2), targets.flatten()


class OutputLoss(Loss):
    """A loss that needs only the module's outputs."""

    @abstractmethod
    def of(self, outputs: Any, targets: Tree) -> Tensor:
        """The mean loss of a batch with these outputs."""

    def value(self, module: Module, inputs: Tree, targets: Tree) -> Tensor:
        return self.of(self.needed(call(module, inputs)), targets)

    def needed(self, outputs: Any) -> Any:
        """The part of the module's outputs that `of`, `check` and `classified` are given."""
        return logits_of(outputs)

    def check(self, outputs: Any, targets: Tree) -> None:
        """Refuse targets, of any number, that do not suit outputs like these."""
