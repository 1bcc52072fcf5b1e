"""The built-in models have the sizes that their descriptions give."""

import pytest
import torch
from torch import nn

from dstorm.problem.models import MODELS


@pytest.mark.parametrize(
    ("entry", "parameters"),
    [
        ({"kind": "resnet20"}, 269_722),
        ({"kind": "resnet20", "norm": "group"}, 269_722),
        ({"kind": "cnn"}, 28 * 16 + 145 * 32 + (32 * 8 * 8 + 1) * 64 + 65 * 10),
        ({"kind": "mlp", "hidden": [5, 4], "activation": "gelu"}, 3073 * 5 + 6 * 4 + 5 * 10),
        ({"kind": "mlp", "hidden": []}, 3073 * 10),
    ],
)
def test_a_model_has_the_size_counted_by_hand(entry, parameters):
    module = MODELS.build(entry).build((3, 32, 32), 10)
    assert sum(map(torch.numel, module.parameters())) == parameters
    assert module(torch.randn(2, 3, 32, 32)).shape == (2, 10)
    assert sum(isinstance(layer, nn.GELU) for layer in module) == 2 * ("activation" in entry)
