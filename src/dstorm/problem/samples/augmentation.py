"""Random crops and flips of images, each set by its sample's random key."""

from pydantic import Field

from dstorm.base.deferred import Tensor, torch
from dstorm.base.errors import DstormError
from dstorm.base.settings import Settings
from dstorm.problem.samples.trees import Samples, leaves

MAX_CHANNELS = 4
"""A longer axis is taken for a side of the image."""


class Augment(Settings):
    """Applied to each training sample as it is drawn. The metrics use the images as they are."""

    crop: int = Field(0, ge=0, le=1000)
    """Pad each side with this many zeros, and cut out a random window of the image's size."""
    flip: bool = False
    """Mirror half of the images from left to right."""

    def check(self, example: Samples) -> None:
        """Refuse samples that are not images with their channels first."""
        images, targets = example
        if getattr(images, "ndim", 0) != 4:
            raise DstormError("`augment` needs images, of the shape [channels, height, width]")
        if images.shape[3] <= MAX_CHANNELS < images.shape[1]:
            raise DstormError(
                f"images of shape {list(images.shape[1:])} seem to have their channels last,"
                " and `augment` needs them first: transpose the data"
            )
        if any(part.ndim > 2 for part in leaves(targets)):
            raise DstormError("`augment` would move the images but not their targets: leave it out")

    def __call__(self, images: Tensor, keys: Tensor) -> Tensor:
        """Augment images of shape (…, channels, height, width), by `keys` of shape (…)."""
        flat = images.flatten(0, -4)
        image, channel, rows, columns = (torch.arange(n, device=flat.device) for n in flat.shape)
        # In base `offsets`, a key's last digits give the window's top, its left edge, and the flip.
        keys = keys.reshape(-1, 1)
        offsets = 2 * self.crop + 1
        rows = rows + keys % offsets
        columns = columns + keys // offsets % offsets
        if self.flip:
            columns = columns.where(keys // offsets**2 % 2 == 0, columns.flip(1))
        padded = torch.nn.functional.pad(flat, [self.crop] * 4)
        planes = image[:, None, None, None], channel[:, None, None]
        return padded[*planes, rows[:, None, :, None], columns[:, None, None]].view(images.shape)
