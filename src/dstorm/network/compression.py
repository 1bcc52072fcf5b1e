"""Compressing a message. Each kind is a contraction, as a CHOCO step needs."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from pydantic import Field

from dstorm.base.deferred import Tensor, torch
from dstorm.base.errors import DstormError
from dstorm.base.plugins import blamed
from dstorm.base.settings import Component, Family

Parts = list[Tensor]
"""What travels. Each tensor has a row for each message."""
Draws = Callable[[], list[np.random.Generator]]
"""Gives each message's generator, afresh. Both ends of a link get the same."""


class Compression(Component):
    """Subclass it, with `compress` and `bits`, for your own."""

    @abstractmethod
    def compress(self, v: Tensor, generator: Any) -> Tensor:
        """What the receiver makes of the vector `v`. `generator` is a seeded `torch.Generator`."""

    @abstractmethod
    def bits(self, size: int, value_bits: int) -> int:
        """Of the message for a vector of `size` values, each of which has `value_bits` bits."""

    def cautious_step(self, size: int) -> float | None:
        """The default `consensus_step`, if there is one."""
        return None

    def encode(self, rows: Tensor, draws: Draws) -> Parts:
        generators = (torch.Generator().manual_seed(int(rng.integers(2**63))) for rng in draws())
        with blamed("the compression fails"):
            results = list(map(self.compress, rows, generators))
        if any(getattr(result, "shape", None) != rows.shape[1:] for result in results):
            raise DstormError("a compression's `compress` must give a tensor of the shape of `v`")
        return [torch.stack(results).to(rows)]

    def add(self, copies: Tensor, places: Tensor, parts: Parts, draws: Draws) -> None:
        """Add the messages to these rows of `copies`."""
        copies.index_add_(0, places, self._decode(parts, copies.shape[1]).to(copies.dtype))

    def _decode(self, parts: Parts, size: int) -> Tensor:
        return parts[0]


class _Packed(Compression):
    """A kind that encodes all messages at once, into just the bytes that it counts."""

    def compress(self, v: Tensor, generator: Any) -> Tensor:
        seed = int(torch.randint(2**62, (), generator=generator))

        def draws() -> list[np.random.Generator]:
            return [np.random.default_rng(seed)]

        result = torch.zeros_like(v)[None]
        self.add(result, v.new_zeros(1, dtype=torch.int64), self.encode(v[None], draws), draws)
        return result[0]


class _Sparse(_Packed):
    share: float = Field(gt=0, le=1)
    """Of the entries that are sent; their number is rounded up."""

    def _kept(self, size: int) -> int:
        return max(1, math.ceil(self.share * size - 1e-9))

    def cautious_step(self, size: int) -> float:
        return self._kept(size) / size

    def _add_at(self, copies: Tensor, places: Tensor, columns: Tensor, values: Tensor) -> None:
        flat = places[:, None] * copies.shape[1] + columns
        copies.view(-1).index_add_(0, flat.view(-1), values.reshape(-1))


class TopK(_Sparse):
    """The entries of largest size, each with an index of 1, 2 or 4 bytes."""

    def _index_type(self, size: int) -> Any:
        return torch.uint8 if size <= 2**8 else torch.uint16 if size <= 2**16 else torch.int32

    def bits(self, size: int, value_bits: int) -> int:
        return self._kept(size) * (value_bits + 8 * self._index_type(size).itemsize)

    def encode(self, rows: Tensor, draws: Draws) -> Parts:
        sizes, kept = rows.abs(), self._kept(rows.shape[1])
        if rows.is_cpu and rows.element_size() >= 4:
            # Twice as fast as topk, if it looks for the least: many zeros slow the other way down.
            columns = torch.from_numpy(sizes.neg_().numpy().argpartition(kept - 1)[:, :kept])
        else:
            columns = sizes.topk(kept, dim=1, sorted=False).indices
        return [rows.gather(1, columns), columns.to(self._index_type(rows.shape[1]))]

    def add(self, copies: Tensor, places: Tensor, parts: Parts, draws: Draws) -> None:
        self._add_at(copies, places, parts[1].long(), parts[0])


class RandK(_Sparse):
    """Random entries, unscaled. Both ends draw the indices from a shared seed."""

    def bits(self, size: int, value_bits: int) -> int:
        return self._kept(size) * value_bits

    def _columns(self, like: Tensor, draws: Draws) -> Tensor:
        size = like.shape[1]
        chosen = [
            rng.choice(size, self._kept(size), replace=False, shuffle=False) for rng in draws()
        ]
        return torch.as_tensor(np.stack(chosen), device=like.device)

    def encode(self, rows: Tensor, draws: Draws) -> Parts:
        return [rows.gather(1, self._columns(rows, draws))]

    def add(self, copies: Tensor, places: Tensor, parts: Parts, draws: Draws) -> None:
        self._add_at(copies, places, self._columns(copies, draws), parts[0])


class QSGD(_Packed):
    """‖v‖ and, for each entry, a sign and one of s + 1 randomly rounded levels; scaled by 1/τ."""

    levels: int = Field(16, ge=1, le=2**14)
    """s."""

    def cautious_step(self, size: int) -> float:
        """1/τ, with τ = 1 + min(d/s², √d/s)."""
        return 1 / (1 + min(size / self.levels**2, math.sqrt(size) / self.levels))

    def bits(self, size: int, value_bits: int) -> int:
        return value_bits + 8 * math.ceil(size * (2 * self.levels).bit_length() / 8)

    def encode(self, rows: Tensor, draws: Draws) -> Parts:
        wide = rows.to(torch.promote_types(rows.dtype, torch.float32))
        norms = _by_row(lambda row: torch.linalg.vector_norm(row, dtype=torch.float64), wide)
        dither = torch.as_tensor(np.stack([rng.random(rows.shape[1]) for rng in draws()])).to(wide)
        scaled = (
            (self.levels * wide.abs() / norms + dither)
            .nan_to_num_(0)
            .floor_()
            .clamp_(max=self.levels)
        )
        codes = scaled.copysign_(wide).int() + self.levels
        return [norms.to(rows.dtype), _packed(codes, (2 * self.levels).bit_length())]

    def _decode(self, parts: Parts, size: int) -> Tensor:
        levels = _unpacked(parts[1], (2 * self.levels).bit_length(), size) - self.levels
        return levels * (parts[0] * (self.cautious_step(size) / self.levels))


class Sign(_Packed):
    """The mean size of the entries, and one bit for each."""

    def bits(self, size: int, value_bits: int) -> int:
        return value_bits + 8 * math.ceil(size / 8)

    def encode(self, rows: Tensor, draws: Draws) -> Parts:
        return [_by_row(torch.mean, rows.abs()), _packed((rows >= 0).int(), 1)]

    def _decode(self, parts: Parts, size: int) -> Tensor:
        return (2 * _unpacked(parts[1], 1, size) - 1) * parts[0]


class Half(_Packed):
    """Every entry as float16."""

    def cautious_step(self, size: int) -> float:
        return 1.0

    def bits(self, size: int, value_bits: int) -> int:
        return 16 * size

    def encode(self, rows: Tensor, draws: Draws) -> Parts:
        return [rows.clamp(-65504, 65504).half()]


def _by_row(reduce: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """One at a time, or a sum's rounding would depend on how many rows a rank holds."""
    return torch.stack([reduce(row) for row in rows])[:, None].to(rows.dtype)


def _packed(codes: Tensor, width: int) -> Tensor:
    """Integers of `width` bits, end to end in bytes."""
    shifts = torch.arange(max(width, 8), device=codes.device, dtype=torch.int32)
    bits = (codes[..., None] >> shifts[:width] & 1).flatten(1)
    bits = torch.nn.functional.pad(bits, [0, -bits.shape[1] % 8]).unflatten(1, (-1, 8))
    return (bits << shifts[:8]).sum(2).to(torch.uint8)


def _unpacked(packed: Tensor, width: int, size: int) -> Tensor:
    shifts = torch.arange(max(width, 8), device=packed.device, dtype=torch.int32)
    bits = (packed[..., None].int() >> shifts[:8] & 1).flatten(1)[:, : size * width]
    return (bits.unflatten(1, (size, width)) << shifts[:width]).sum(2)


_KINDS: dict[str, type[Compression]] = {
    "top_k": TopK,
    "rand_k": RandK,
    "qsgd": QSGD,
    "sign": Sign,
    "half": Half,
}
COMPRESSIONS = Family("compression", Compression, _KINDS, extensible=True)
