"""The loss of a run that names none."""

from dstorm.data.dataset import Dataset
from dstorm.problem.losses import LOSSES, Loss


def default_loss(dataset: Dataset) -> Loss:
    if dataset.synthetic_kind == "phase_retrieval":
        return LOSSES.build("phase_retrieval")
    return LOSSES.build("cross_entropy" if dataset.classes else "mse")
