"""Telling a stream from data that can be read again, and reading its batches."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from torch import Tensor
from torch.utils.data import Dataset, IterableDataset

from dstorm.base.errors import DstormError
from dstorm.base.frames import Columns, in_known_order
from dstorm.base.plugins import blamed
from dstorm.problem.samples.trees import Samples, Tree, leaves, mapped, rows_of
from dstorm.training.inputs.conversion import as_pair, as_tensor, sample_shapes
from dstorm.training.inputs.padding import has_tokens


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
    """Each item of the stream as a batch with the parts of `template`. Only lengths may differ."""
    wanted = sample_shapes(template)
    for item in stream:
        with blamed("a stream's samples must have the parts that the evaluation set has"):
            pair = as_pair(in_known_order(item, columns))
            # Copied, since a generator may refill one buffer while samples are still held.
            batch = mapped(lambda _, part: as_tensor(part).clone(), template, pair)
        shapes = mapped(lambda part: list(part.shape), batch)
        if all(part.ndim < like.ndim for part, like in _pairs(batch[0], template[0])):  # one sample
            batch = rows_of(batch, None)
        lengths = {part.shape[:1] for part in leaves(batch)}
        if not _fits(batch, template) or len(lengths) > 1:
            raise DstormError(
                f"a stream gave inputs of shape {shapes[0]} with targets of shape {shapes[1]}, but"
                f" a sample of the evaluation set has shapes {wanted[0]} and {wanted[1]}"
            )
        yield batch


def _pairs(tree: Tree, template: Tree) -> Iterator[tuple[Tensor, Tensor]]:
    return zip(leaves(tree), leaves(template), strict=True)


def _fits(batch: Samples, template: Samples) -> bool:
    """Whether the samples have the template's shapes, apart from the lengths of sequences."""
    if sample_shapes(batch) == sample_shapes(template):
        return True
    inputs = leaves(batch[0])
    are_sequences = has_tokens(template[0]) or any(part.ndim == 3 for part in inputs)
    input_lengths = [part.shape[1:2] for part in inputs]

    def fits(part: Tensor, like: Tensor) -> bool:
        # Numbers of another width than any input would be broadcast by some losses.
        may_differ = part.shape[1:2] in input_lengths or not like.is_floating_point()
        first_axis = 2 if may_differ else 1
        return part.ndim == like.ndim and part.shape[first_axis:] == like.shape[first_axis:]

    return are_sequences and all(fits(part, like) for part, like in _pairs(batch, template))
