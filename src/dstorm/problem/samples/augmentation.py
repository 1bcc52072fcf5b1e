"""Random crops and flips of images, each set by its sample's own number."""

from pydantic import Field

from dstorm.base.deferred import Tensor, torch
from dstorm.base.errors import DstormError
from dstorm.base.settings import Settings
from dstorm.problem.samples.trees import Samples, leaves


class Augment(Settings):
    """Applied to each training sample as it is drawn. The metrics use the images as they are."""

    crop: int = Field(0, ge=0, le=1000)
    """Pad each side with this many zeros, and cut out a random window of the image's size."""
    flip: bool = False
    """Mirror half of the images from left to right."""

    def check(self, example: Samples) -> None:
        if getattr(example[0], "ndim", 0) != 4:
            raise DstormError("`augment` needs images, of the shape [channels, height, width]")
        if example[0].shape[3] <= 4 < example[0].shape[1]:
            raise DstormError(
                f"images of shape {list(example[0].shape[1:])} seem to have their channels last,"
                " and `augment` needs them first: transpose the data"
            )
        if any(part.ndim > 2 for part in leaves(example[1])):
            raise DstormError("`augment` would move the images but not their targets: leave it out")

    def __call__(self, images: Tensor, keys: Tensor) -> Tensor:
        """`keys` has a random integer for each image, and the same leading axes."""
        flat, keys, span = images.flatten(0, -4), keys.reshape(-1, 1), 2 * self.crop + 1
        number, channel, down, across = (torch.arange(n, device=flat.device) for n in flat.shape)
        rows, columns = down + keys % span, across + keys // span % span
        if self.flip:
            columns = columns.where(keys // span**2 % 2 == 0, columns.flip(1))
        padded = torch.nn.functional.pad(flat, [self.crop] * 4)
        places = number[:, None, None, None], channel[:, None, None]
        return padded[*places, rows[:, None, :, None], columns[:, None, None]].view(images.shape)
