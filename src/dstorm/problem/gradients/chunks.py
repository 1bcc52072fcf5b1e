"""How many samples go through a module at a time: as many as fit in a fixed number of bytes.

The sizes follow from the model and the kind of device, never from the memory that is free, so that
a run repeats to the last bit.
"""

import logging
import sys
from collections.abc import Iterator, Sequence

from torch import Tensor

from dstorm.problem.samples.trees import Tree, count, rows_of

EVALUATION_BYTES = {"cpu": 2**24, "gpu": 2**29}
"""The activations of a chunk for the metrics; or the size of the weights, if that is more."""
TRAINING_BYTES = {"cpu": 2**28, "gpu": 2**32}
"""A batch or shard with more activations is accumulated in chunks."""
BLOCK_VALUES = {"cpu": 2**16, "gpu": 2**24}
"""How many of a row's values are copied to float64 at a time. PyTorch draws the same normal numbers
in blocks as at once, if these are multiples of 16."""

Chunk = tuple[int, Tree]
"""The number of its first sample, and its samples."""


class Chunking:
    """The sizes of one module's chunks, and a warning wherever it can have none."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.sample_bytes = 0
        """What one sample's gradient takes. It is 0 until `probe.examine` has measured it."""
        self.obstacle = ""
        """Why chunks would change the results, if `probe` has found that they would."""
        device = "cpu" if parameters[0].is_cpu else "gpu"
        # Each chunk costs a pass over the weights, which a smaller one would not be worth.
        weight_bytes = sum(parameter.nbytes for parameter in parameters)
        self._evaluation_bytes = max(EVALUATION_BYTES[device], weight_bytes)
        self._training_bytes = max(TRAINING_BYTES[device], weight_bytes)
        self._warned: set[str] = set()

    def rows(self, training: bool) -> int:
        """How many samples fit in a chunk."""
        if not self.sample_bytes:
            return sys.maxsize
        available = self._training_bytes if training else self._evaluation_bytes
        return max(2, available // self.sample_bytes)

    def allowed(self, size: int, samples: int, is_exact: bool) -> int | None:
        """`size` if chunks are exact; or else None, with a warning if the samples exceed one."""
        if is_exact:
            return size
        if self.obstacle and samples > size:
            megabytes = samples * self.sample_bytes / 1e6
            self._warn_once(
                self.obstacle,
                f"{samples:,} samples go through the model at once, which takes about"
                f" {megabytes:,.1f} MB, because {self.obstacle}",
            )
        return None

    def note_kept(self, outputs: list[Tensor]) -> None:
        """Warn if the outputs of a whole set, which some losses need, outgrow a chunk."""
        size = sum(part.numel() * part.itemsize for part in outputs)
        if self.sample_bytes and size > self._evaluation_bytes:
            self._warn_once(
                "outputs",
                f"the outputs of a whole set are held at once, which takes {size / 1e6:,.0f} MB,"
                " because the loss is not known to be a plain mean: take a built-in loss without"
                " class weights, or a `dstorm.Loss` with `terms`",
            )

    def _warn_once(self, key: str, message: str) -> None:
        if key not in self._warned:
            self._warned.add(key)
            logging.getLogger("dstorm").warning(message)


def cut(tree: Tree, size: int | None) -> list[Chunk]:
    """The samples in chunks of `size`; for None, in one."""
    if size is None:
        return [(0, tree)]
    # No chunk has just one row, which `squeeze()` would take for no batch at all.
    starts = range(0, max(count(tree) - 1, 1), size)
    bounds = zip(starts, [*starts[1:], None], strict=True)
    return [(start, rows_of(tree, slice(start, end))) for start, end in bounds]


def in_blocks(*tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Matching blocks of the flattened tensors. The last takes the remainder too."""
    size = BLOCK_VALUES["cpu" if tensors[0].is_cpu else "gpu"]
    if tensors[0].numel() < 2 * size:
        return iter([tuple(tensor.reshape(-1) for tensor in tensors)])
    bounds = list(range(size, tensors[0].numel() - size + 1, size))
    return zip(*(tensor.reshape(-1).tensor_split(bounds) for tensor in tensors), strict=True)
