"""`save: trainable`: storing a model without its frozen base, and joining the two again."""

from collections.abc import Collection
from typing import Any

from torch import Tensor, nn

from dstorm.base.errors import DstormError
from dstorm.training.formats.tensor_file import checksum

FORMAT = 2
"""Of a saved model that lacks its base, and has that base's checksum as `base` in its header."""


def trained_names(module: nn.Module, with_buffers: bool = False) -> set[str]:
    """The names of the tensors that training changes. A tied parameter has several."""
    parameters = module.named_parameters(remove_duplicate=False)
    names = {name for name, parameter in parameters if parameter.requires_grad}
    if with_buffers:
        names |= {name for name, _ in module.named_buffers(remove_duplicate=False)}
    return names


def base_checksum(module: nn.Module, trained: Collection[str]) -> str:
    """The checksum of the module's state dict, without the tensors of these names."""
    state = module.state_dict()
    return checksum({name: state[name] for name in state if name not in trained})


def load_weights(
    module: nn.Module, tensors: dict[str, Tensor], header: dict[str, Any], file: str
) -> None:
    """Load a saved model, whole or without its base. It raises as `load_state_dict` does."""
    if "base" in header:
        if base_checksum(module, tensors) != header["base"]:
            raise DstormError(
                f"{file} holds only the weights that were trained, on other frozen weights than"
                " the model has now: build the model on the same base as in that run"
            )
        tensors = module.state_dict() | tensors
    module.load_state_dict(tensors)
