"""ResNet-20 for small images (He, Zhang, Ren and Sun, 2016, section 4.2)."""

from collections.abc import Callable
from itertools import pairwise

from torch import Tensor, nn

Norm = Callable[[int], nn.Module]


class Block(nn.Module):
    """Two 3×3 convolutions. Where the shape changes, the shortcut subsamples and adds zeros."""

    def __init__(self, before: int, after: int, norm: Norm) -> None:
        super().__init__()
        # Checkpoints and saved models hold the names of these attributes.
        self.stride = after // before
        self.more = after - before  # channels
        self.first = _convolution(before, after, self.stride)
        self.first_norm = norm(after)
        self.second = _convolution(after, after)
        self.second_norm = norm(after)

    def forward(self, x: Tensor) -> Tensor:
        hidden = self.first_norm(self.first(x)).relu()
        residual = self.second_norm(self.second(hidden))
        if self.more:
            subsampled = x[:, :, :: self.stride, :: self.stride]
            x = nn.functional.pad(subsampled, [0, 0, 0, 0, 0, self.more])
        return (x + residual).relu()


def _convolution(before: int, after: int, stride: int = 1) -> nn.Conv2d:
    layer = nn.Conv2d(before, after, 3, stride, padding=1, bias=False)
    nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
    return layer


def resnet20(channels: int, outputs: int, norm: Norm) -> nn.Module:
    widths = [16] * 4 + [32] * 3 + [64] * 3
    blocks = [Block(before, after, norm) for before, after in pairwise(widths)]
    stem = [_convolution(channels, 16), norm(16), nn.ReLU()]
    head = [nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, outputs)]
    return nn.Sequential(*stem, *blocks, *head)
