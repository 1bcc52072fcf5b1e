"""Where each trainable parameter of a module lies in an agent's row."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase

from dstorm.base.deferred import Module, Tensor, torch
from dstorm.base.errors import DstormError, suggest


@dataclass(frozen=True)
class Slot:
    """One parameter of the module, and the columns that hold it."""

    name: str
    shape: tuple[int, ...]
    columns: slice


class Layout:
    """The module's trainable parameters, flattened in order. Frozen ones have no columns."""

    def __init__(self, module: Module) -> None:
        self.slots: list[Slot] = []
        self.size = 0
        for name, parameter in module.named_parameters():
            if parameter.requires_grad:
                end = self.size + math.prod(parameter.shape)
                self.slots.append(Slot(name, tuple(parameter.shape), slice(self.size, end)))
                self.size = end

    def split(self, rows: Tensor) -> list[Tensor]:
        """Views of `rows` (… × size), one for each parameter, each of shape (… × its shape)."""
        return [
            rows[..., slot.columns].view((*rows.shape[:-1], *slot.shape)) for slot in self.slots
        ]

    def parameters(self, module: Module) -> list[Tensor]:
        """The module's trainable parameters, in the order of the slots."""
        named = dict(module.named_parameters())  # TorchScript has no `get_parameter`
        return [named[slot.name] for slot in self.slots]

    def read(self, module: Module) -> Tensor:
        """The module's weights as one row, in float32 if they are in half precision.

        Half precision would lose small steps, and a mixing weight of 1/3 would be 0.334.
        """
        row = torch.cat([part.detach().reshape(-1) for part in self.parameters(module)])
        return row.float() if row.itemsize < 4 else row

    def write(self, module: Module, row: Tensor) -> None:
        """Copy one row into the module's weights."""
        with torch.no_grad():
            for part, values in zip(self.parameters(module), self.split(row), strict=True):
                part.copy_(values)

    def matching(self, patterns: list[str] | None, asker: str) -> list[Slot]:
        """The slots that these names or patterns pick; by default, all. Errors name the `asker`."""
        names = [slot.name for slot in self.slots]
        chosen: set[str] = set()
        for pattern in patterns or ["*"]:
            matches = [name for name in names if name == pattern or fnmatchcase(name, pattern)]
            if not matches:
                lacks_prefix = any(name.endswith(f".{pattern}") for name in names)
                candidates = [f"*.{pattern}"] if lacks_prefix else names
                raise DstormError(
                    f"the {asker}'s '{pattern}' matches no trainable parameter of the model;"
                    f" {suggest(pattern, candidates)}"
                )
            chosen.update(matches)
        return [slot for slot in self.slots if slot.name in chosen]


class Columns:
    """The columns of some slots, in as few slices as can be. Slices need no index on any device."""

    def __init__(self, slots: list[Slot]) -> None:
        self.spans: list[slice] = []
        for slot in slots:
            if self.spans and self.spans[-1].stop == slot.columns.start:
                self.spans[-1] = slice(self.spans[-1].start, slot.columns.stop)
            else:
                self.spans.append(slot.columns)
        self._widths = [span.stop - span.start for span in self.spans]

    def gather(self, rows: Tensor) -> Tensor:
        """These columns of `rows`, side by side."""
        return torch.cat([rows[..., span] for span in self.spans], dim=-1)

    def split(self, gathered: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """The reverse of `gather`: each slice of a whole row, with the values that belong there."""
        return zip(self.spans, gathered.split(self._widths, dim=-1), strict=True)
