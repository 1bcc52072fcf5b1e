"""Compressing a message. Each kind is a contraction, as a CHOCO step needs."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from pydantic import Field

from dstorm.base.deferred import Tensor, torch
from dstorm.base.seeding import seeded
from dstorm.base.settings import Component, Family
from dstorm.base.to_device import to_device
from dstorm.base.user_code import as_number, guarded, same_shape

Parts = list[Tensor]
"""Encoded messages, as they travel. Each tensor has a row for each message."""
Draws = Callable[[], list[np.random.Generator]]
"""Gives each message's generator, afresh. Both ends of a link get the same."""

_FLOAT16_MAX = 65504


def _a_size(result: Any, *_: int) -> str | None:
    bits = None if isinstance(result, str) else as_number(result)
    return None if bits is not None and 0 <= bits < math.inf else "a number of bits, 0 or more"


def _a_step(result: Any, *_: int) -> str | None:
    step = None if isinstance(result, str) else as_number(result)
    return None if result is None or (step and 0 < step < math.inf) else "a positive number or None"


@guarded("compression", compress=same_shape, bits=_a_size, cautious_step=_a_step)
class Compression(Component):
    """How a message is made smaller. Subclass it for a compression of your own.

    Define `compress` and `bits`, and declare any parameters as annotated attributes. Then name the
    class as `file.py:Class`, or pass an instance to `train`, as the `compression` of a method or
    of the network. It needs a `consensus_step` there, unless you define `cautious_step`.

    What is compressed is the difference v between a variable and its public copy. The result must
    be a contraction: on average nearer to v than 0 is. So do not scale it up to remove its bias.

    Example:
        >>> class Dropped(dstorm.Compression):
        ...     keep: float = 0.5
        ...
        ...     def compress(self, v, generator):
        ...         return v * (torch.rand_like(v) < self.keep)
        ...
        ...     def bits(self, size, value_bits):
        ...         return size + round(self.keep * size) * value_bits
        >>> Dropped(keep=0.25).bits(100, 32)
        900
    """

    @abstractmethod
    def compress(self, v: Tensor, generator: Any) -> Tensor:
        """What the receiver makes of a vector.

        Args:
            v: One message, of shape (d,).
            generator: A `torch.Generator` on the CPU, seeded by the run, iteration, variable and
                link. So are the global generators, which also serve a `v` on a GPU.

        Returns:
            A dense tensor of the shape of `v`.

        Example:
            >>> from dstorm.network.compression import TopK
            >>> TopK(share=0.5).compress(torch.tensor([1.0, -4.0, 3.0, 2.0]), torch.Generator())
            tensor([ 0., -4.,  3.,  0.])
        """

    @abstractmethod
    def bits(self, size: int, value_bits: int) -> int:
        """The size of one message in bits, from which bytes and simulated time are counted.

        Args:
            size: d, the number of values in the vector.
            value_bits: The bits of each, such as 32 for float32.

        Example:
            >>> from dstorm.network.compression import TopK
            >>> TopK(share=0.1).bits(100, 32)  # 10 values, each with an index of 8 bits
            400
        """

    def cautious_step(self, size: int) -> float | None:
        """The default `consensus_step`, or None if the user has to give one.

        Args:
            size: d, the number of values in the vector.

        Example:
            >>> from dstorm.network.compression import TopK
            >>> TopK(share=0.1).cautious_step(100)
            0.1
        """
        return None

    # The network calls these two. Built-in kinds replace them, to send only the bytes they count.

    def encode(self, rows: Tensor, draws: Draws) -> Parts:
        """The messages for `rows`, of shape (messages, d)."""
        results = []
        with seeded(0, rows.device) as global_generators:
            for row, rng in zip(rows, draws(), strict=True):
                generator = torch.Generator().manual_seed(int(rng.integers(2**63)))
                global_generators.seed(int(rng.integers(2**32)))  # by message, so ranks agree
                results.append(self.compress(row, generator))
        return [torch.stack(results).to(rows)]

    def add(self, copies: Tensor, places: Tensor, parts: Parts, draws: Draws) -> None:
        """Decode the messages, and add them to the rows `places` of `copies`."""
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
        first_row = v.new_zeros(1, dtype=torch.int64)
        self.add(result, first_row, self.encode(v[None], draws), draws)
        return result[0]


class _Sparse(_Packed):
    """A kind that sends only some of the entries."""

    share: float = Field(gt=0, le=1)
    """The share of the entries that are sent. Their number is rounded up."""

    def _kept(self, size: int) -> int:
        return max(1, math.ceil(self.share * size - 1e-9))  # 0.07 * 100 is a little over 7

    def cautious_step(self, size: int) -> float:
        return self._kept(size) / size

    def _add_at(self, copies: Tensor, places: Tensor, columns: Tensor, values: Tensor) -> None:
        flat = places[:, None] * copies.shape[1] + columns
        copies.view(-1).index_add_(0, flat.view(-1), values.reshape(-1))


class TopK(_Sparse):
    """The entries of largest size, each with an index of 1, 2 or 4 bytes."""

    def _index_type(self, size: int) -> Any:
        if size <= 2**8:
            return torch.uint8
        return torch.uint16 if size <= 2**16 else torch.int32

    def bits(self, size: int, value_bits: int) -> int:
        return self._kept(size) * (value_bits + 8 * self._index_type(size).itemsize)

    def encode(self, rows: Tensor, draws: Draws) -> Parts:
        sizes = rows.abs()
        kept = self._kept(rows.shape[1])
        if rows.is_cpu and rows.element_size() >= 4:
            # Twice as fast as topk, if it looks for the least: many zeros slow the other way down.
            columns = torch.from_numpy(sizes.neg_().numpy().argpartition(kept - 1)[:, :kept])
        else:
            columns = sizes.topk(kept, dim=1, sorted=False).indices
        return [rows.gather(1, columns), columns.to(self._index_type(rows.shape[1]))]

    def add(self, copies: Tensor, places: Tensor, parts: Parts, draws: Draws) -> None:
        values, columns = parts
        self._add_at(copies, places, columns.long(), values)


class RandK(_Sparse):
    """Random entries, unscaled. Both ends draw the indices from a shared seed."""

    def bits(self, size: int, value_bits: int) -> int:
        return self._kept(size) * value_bits

    def _columns(self, rows: Tensor, draws: Draws) -> Tensor:
        size = rows.shape[1]
        chosen = [
            rng.choice(size, self._kept(size), replace=False, shuffle=False) for rng in draws()
        ]
        return to_device(np.stack(chosen), rows.device)

    def encode(self, rows: Tensor, draws: Draws) -> Parts:
        return [rows.gather(1, self._columns(rows, draws))]

    def add(self, copies: Tensor, places: Tensor, parts: Parts, draws: Draws) -> None:
        self._add_at(copies, places, self._columns(copies, draws), parts[0])


class QSGD(_Packed):
    """‖v‖ and, for each entry, a sign and one of s + 1 randomly rounded levels; scaled by 1/τ."""

    levels: int = Field(16, ge=1, le=2**14)
    """s, the number of levels above zero."""

    @property
    def _code_bits(self) -> int:
        """An entry is sent as its signed level plus s, which lies from 0 to 2s."""
        return (2 * self.levels).bit_length()

    def cautious_step(self, size: int) -> float:
        """1/τ, with τ = 1 + min(d/s², √d/s)."""
        return 1 / (1 + min(size / self.levels**2, math.sqrt(size) / self.levels))

    def bits(self, size: int, value_bits: int) -> int:
        return value_bits + 8 * math.ceil(size * self._code_bits / 8)

    def encode(self, rows: Tensor, draws: Draws) -> Parts:
        wide = rows.to(torch.promote_types(rows.dtype, torch.float32))
        norms = _by_row(lambda row: torch.linalg.vector_norm(row, dtype=torch.float64), wide)
        uniforms = np.stack([rng.random(rows.shape[1]) for rng in draws()])
        dither = to_device(uniforms, wide.device, wide.dtype)
        scaled = (self.levels * wide.abs() / norms + dither).nan_to_num_(0)  # a norm may be 0
        levels = scaled.floor_().clamp_(max=self.levels)
        codes = levels.copysign_(wide).int() + self.levels
        return [norms.to(rows.dtype), _packed(codes, self._code_bits)]

    def _decode(self, parts: Parts, size: int) -> Tensor:
        norms, codes = parts
        levels = _unpacked(codes, self._code_bits, size) - self.levels
        return levels * (norms * (self.cautious_step(size) / self.levels))


class Sign(_Packed):
    """The mean size of the entries, and one bit for the sign of each."""

    def bits(self, size: int, value_bits: int) -> int:
        return value_bits + 8 * math.ceil(size / 8)

    def encode(self, rows: Tensor, draws: Draws) -> Parts:
        return [_by_row(torch.mean, rows.abs()), _packed((rows >= 0).int(), 1)]

    def _decode(self, parts: Parts, size: int) -> Tensor:
        mean_sizes, signs = parts
        return (2 * _unpacked(signs, 1, size) - 1) * mean_sizes


class Half(_Packed):
    """Every entry as float16."""

    def cautious_step(self, size: int) -> float:
        return 1.0

    def bits(self, size: int, value_bits: int) -> int:
        return 16 * size

    def encode(self, rows: Tensor, draws: Draws) -> Parts:
        return [rows.clamp(-_FLOAT16_MAX, _FLOAT16_MAX).half()]


def _by_row(reduce: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """Reduce each row by itself, or rounding would depend on how many rows a rank holds."""
    return torch.stack([reduce(row) for row in rows])[:, None].to(rows.dtype)


def _packed(codes: Tensor, width: int) -> Tensor:
    """Each row's integers of `width` bits, packed into bytes, lowest bit first."""
    shifts = torch.arange(max(width, 8), device=codes.device, dtype=torch.int32)
    bits = (codes[..., None] >> shifts[:width] & 1).flatten(1)
    bits = torch.nn.functional.pad(bits, [0, -bits.shape[1] % 8]).unflatten(1, (-1, 8))
    return (bits << shifts[:8]).sum(2).to(torch.uint8)


def _unpacked(packed: Tensor, width: int, size: int) -> Tensor:
    """The `size` integers in each row that `_packed` made."""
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
