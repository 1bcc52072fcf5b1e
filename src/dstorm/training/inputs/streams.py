"""Telling a stream from data that can be read again, and reading its batches."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from torch.utils.data import Dataset, IterableDataset

from dstorm.base.errors import DstormError
from dstorm.base.frames import Columns, in_known_order
from dstorm.base.plugins import blamed
from dstorm.problem.samples.trees import Samples, leaves, mapped, rows_of
from dstorm.training.inputs.conversion import as_pair, as_tensor, cast, sample_shapes


def is_stream(source: Any) -> bool:
    """Whether an agent's data is an iterable of samples or batches, rather than whole arrays."""
    if isinstance(source, Dataset):
        return isinstance(source, IterableDataset)
    if isinstance(source, tuple) and len(source) == 2:
        return False
    if isinstance(source, tuple) or (isinstance(source, list) and len(source) in (1, 2)):
        return not any(hasattr(part, "shape") or isinstance(part, Mapping) for part in source)
    is_whole = isinstance(source, Mapping) or hasattr(source, "ndim")
    return isinstance(source, Iterable) and not is_whole


def batches(stream: Iterable[Any], template: Samples, columns: Columns) -> Iterator[Samples]:
    """Each item of the stream as a batch with the shapes, types and device of `template`."""
    wanted = sample_shapes(template)
    for item in stream:
        with blamed("a stream's samples must have the parts that the evaluation set has"):
            pair = as_pair(in_known_order(item, columns))
            # Copied, since a generator may refill one buffer while samples are still held.
            batch = mapped(lambda _, part: as_tensor(part).clone(), template, pair)
        shapes = mapped(lambda part: list(part.shape), batch)
        if shapes[0] == wanted[0]:  # a single sample
            batch = rows_of(batch, None)
        lengths = {part.shape[:1] for part in leaves(batch)}
        if sample_shapes(batch) != wanted or len(lengths) > 1:
            raise DstormError(
                f"a stream gave inputs of shape {shapes[0]} with targets of shape {shapes[1]}, but"
                f" a sample of the evaluation set has shapes {wanted[0]} and {wanted[1]}"
            )
        yield cast(batch, template, "a stream")
