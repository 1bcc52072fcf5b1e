"""The focal loss (Lin et al., 2017), and the recall of the worst class."""

from torch import Tensor, nn


def focal(outputs: Tensor, labels: Tensor) -> Tensor:
    losses = nn.functional.cross_entropy(outputs, labels, reduction="none")
    return ((1 - (-losses).exp()) ** 2 * losses).mean()


def worst_recall(module: nn.Module, inputs: Tensor, labels: Tensor) -> float:
    right = module(inputs).argmax(1) == labels
    return min(right[labels == one].float().mean().item() for one in labels.unique())
