"""The sizes, buffers and records that the two halves of LeNet's kernel share."""

from typing import Any

import numpy as np

from dstorm.kernels.compiler import WIDE
from dstorm.kernels.vectors import (
    LANES,
    Pointer,
    structure,
)

PIXELS = 28 * 28
FIRST_LINE = 12 * 6
FIRST = 12 * FIRST_LINE  # pooled outputs of the first convolution, as [y][x][channel]
SECOND = 16 * 4 * 4  # and of the second, as [channel][y][x]
FIRST_PITCH = FIRST + LANES  # a strip's padding reaches beyond a sample's last pixel
FIRST_BIASES = 6 * 25  # where they start in an agent's row
SECOND_WEIGHTS = FIRST_BIASES + 6  # likewise
FILTER = 6 * 25  # the weights of each of the second convolution's 16 channels
STRIP_ROW = 2 * LANES  # 5 pixels × 6 channels, and padding
STRIP = 12 * STRIP_ROW
PATCH = 5 * STRIP_ROW
KEYS = 24 * LANES  # the room for the pooling windows of six channels
PART = 10 if WIDE else 5  # the vectors of a patch that the registers hold at once
# The sums: vectors for the first layer's parameters and the second's biases, then patches.
BIAS_SUMS = SECOND_WEIGHTS * LANES
PATCH_SUMS = BIAS_SUMS + 16 * LANES
SUMS = PATCH_SUMS + 16 * PATCH

# The sizes of the buffers. Those called rows have a row for each sample; others are columns.
BUFFERS = {
    "image_rows": PIXELS * LANES,
    "images": PIXELS * LANES,
    "window": 3 * KEYS,  # scratch: pooling windows, their activations, and the derivatives of those
    "first": FIRST * LANES,
    "first_rows": FIRST_PITCH * LANES,  # the first layer's outputs, and later their slopes
    "first_slopes": FIRST * LANES,
    "second_slopes": SECOND * LANES,
    "winner_rows": SECOND * LANES,  # of the second layer, as the next is
    "slope_rows": SECOND * LANES,
    "strips": 8 * STRIP,  # of one sample, as the next is
    "strip_slopes": 8 * STRIP,
    "filters": 32 * PATCH,  # the second convolution's weights as patches, for each of two points
    "sums": SUMS,
}
SPACE, space_at = structure(first_layer=int, second_layer=int, **dict.fromkeys(BUFFERS, Pointer))
Space = Any
"""A SPACE record: the addresses of the two convolutions' records, and the buffers."""
CONVOLUTION, convolution_at = structure(
    activation=int,
    parameter=float,
    pools_activated=int,  # whether the winner is the largest after the activation but not before
    winners=Pointer,  # each one's place in its window
    derivatives=Pointer,  # of the activation
)

# Where each weight of the second convolution, [channel][plane][y][x], lies among the patches.
IN_PATCH = np.tensordot([PATCH, 1, STRIP_ROW, 6], np.indices((16, 6, 5, 5)), 1).ravel()
