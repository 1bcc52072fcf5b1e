"""Images that are held as bytes, and become scaled real numbers only as they are used."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from dstorm.base.deferred import Tensor, torch


@dataclass(frozen=True, eq=False)
class Pixels:
    """Stands for the tensor (bytes − mean) / std, of the type of `mean`.

    It has the few attributes of a tensor that a leaf of a tree of samples needs.
    """

    bytes: Tensor
    mean: Tensor
    std: Tensor

    @classmethod
    def joined(cls, parts: Sequence["Pixels"]) -> "Pixels":
        return replace(parts[0], bytes=torch.cat([part.bytes for part in parts]))

    def __len__(self) -> int:
        return len(self.bytes)

    @property
    def shape(self) -> Any:
        return self.bytes.shape

    @property
    def ndim(self) -> int:
        return self.bytes.ndim

    @property
    def dtype(self) -> Any:
        return self.mean.dtype

    @property
    def device(self) -> Any:
        return self.bytes.device

    def is_floating_point(self) -> bool:
        return True

    def to(self, type_or_device: Any) -> "Pixels":
        mean = self.mean.to(type_or_device)
        return Pixels(self.bytes.to(mean.device), mean, self.std.to(type_or_device))

    def parts(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.bytes, self.mean, self.std

    def __getitem__(self, rows: Any) -> "Pixels":
        return replace(self, bytes=self.bytes[rows])

    def dense(self) -> Tensor:
        """The tensor that it stands for."""
        return self.bytes.to(self.dtype).sub_(self.mean).div_(self.std)
