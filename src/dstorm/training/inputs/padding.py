"""Padding sequences of different lengths, and making sure that the padding changes nothing."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from dstorm.base.errors import DstormError
from dstorm.problem.base_loss import IGNORED
from dstorm.problem.gradients.footprint import FEW_ROWS
from dstorm.problem.samples.trees import Samples, Tree, joined, leaves, mapped, rows_of
from dstorm.training.inputs.conversion import sample_shapes

TRIALS = 3
"""So many padded pieces must keep their loss, since a single one may do so by chance."""
Comparison = Callable[[Samples, Samples], bool | None]
"""Whether samples and their padded form give one loss and gradient; None if they cannot show it."""


class Padding:
    """Pads tokens at the end with the model's padding token, labels with −100, and the rest with 0.

    Args:
        model: The module, or the recipe for one.
    """

    def __init__(self, model: Any) -> None:
        self.token = _padding_token(model) if isinstance(model, nn.Module) else 0
        self._untried: list[tuple[Samples, Samples]] = []
        self._compare: Comparison | None = None
        self._passed = 0

    def joined(self, pieces: list[Samples]) -> Samples:
        """The pieces end to end. Sequences of tokens are padded to the longest."""
        lengths = longest(pieces)
        return joined([self.padded(piece, lengths) for piece in pieces])

    def padded(self, samples: Samples, lengths: Tree) -> Samples:
        """To the lengths that `longest` gave."""
        if lengths is None or _lengths(samples) == lengths:
            return samples
        fills = self._fills(samples[0]), mapped(_fill_of_targets, samples[1])
        result = mapped(_padded, samples, lengths, fills)
        if self._passed + len(self._untried) < TRIALS:
            rows = slice(FEW_ROWS)
            self._untried.append(mapped(torch.clone, rows_of((samples, result), rows)))
            self._confirm()
        return result

    def confirm_with(self, compare: Comparison) -> None:
        """Refuse padding that changes the loss: now, or else when it is first needed."""
        self._compare = compare
        self._confirm()

    def _confirm(self) -> None:
        while self._compare and self._untried:
            samples, padded = self._untried.pop()
            verdict = self._compare(samples, padded)
            if verdict is False:
                raise DstormError(
                    f"the samples differ in shape, as {sample_shapes(samples)} and"
                    f" {sample_shapes(padded)} do, and padding them with the token {self.token}"
                    " changes the loss: give the model an `attention_mask`, and a `padding_idx` or"
                    " `config.pad_token_id`; or pad all to one length yourself. A DataLoader needs"
                    " no padding if its batches are as large as the method's"
                )
            self._passed += bool(verdict)

    def _fills(self, inputs: Tree) -> Tree:
        if isinstance(inputs, Mapping):
            return {name: self._fills_by_name(name, part) for name, part in inputs.items()}
        tokens = leaves(inputs)[0]
        return mapped(lambda part: self.token if part is tokens else 0, inputs)

    def _fills_by_name(self, name: Any, part: Tree) -> Tree:
        if name == "labels":
            return mapped(_fill_of_targets, part)
        is_tokens = str(name).endswith("input_ids") or name in ("ids", "tokens")
        return mapped(lambda _: self.token if is_tokens else 0, part)


def longest(pieces: list[Samples]) -> Tree:
    """The length to pad each part to; None unless these are tokens that differ in length alone."""
    lengths = [_lengths(piece) for piece in pieces]
    if all(other == lengths[0] for other in lengths) or not has_tokens(pieces[0][0]):
        return None
    forms = [mapped(lambda part: (part.ndim, *part.shape[2:]), piece) for piece in pieces]
    if any(form != forms[0] for form in forms):
        return None
    return mapped(lambda *found: max(found), *lengths)


def has_tokens(inputs: Tree) -> bool:
    """Whether any input is a sequence of whole numbers, such as tokens or their mask."""
    return any(part.ndim > 1 and not part.is_floating_point() for part in leaves(inputs))


def _lengths(samples: Samples) -> Tree:
    return mapped(lambda part: part.shape[1] if part.ndim > 1 else 0, samples)


def _fill_of_targets(part: Tensor) -> int:
    return IGNORED if part.dtype in (torch.int8, torch.int16, torch.int32, torch.int64) else 0


def _padded(part: Tensor, length: int, fill: int) -> Tensor:
    if part.ndim < 2 or part.shape[1] == length:
        return part
    result = part.new_full((len(part), length, *part.shape[2:]), fill)
    result[:, : part.shape[1]] = part
    return result


def _padding_token(module: nn.Module) -> int:
    for layer in module.modules():
        of_config = getattr(getattr(layer, "config", None), "pad_token_id", None)
        for token in of_config, getattr(layer, "padding_idx", None):
            if isinstance(token, int):
                return token
    return 0
