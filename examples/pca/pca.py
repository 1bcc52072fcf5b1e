"""The variance that a few directions leave unexplained."""

from torch import Tensor, nn

import dstorm


class Reconstruction(dstorm.Loss):
    def value(self, module: nn.Module, inputs: Tensor, targets: None) -> Tensor:
        directions = module.get_parameter("1.weight")
        return (inputs - module(inputs) @ directions).square().sum(1).mean()
