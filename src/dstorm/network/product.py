"""A fixed matrix times rows, in the way that is fastest for its size."""

from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from dstorm.base.threads import VALUE_COST, threads_for

KERNEL_MIN_WIDTH = 64
"""The narrowest row that the kernel takes: its `GROUP`, which it would cost Numba to import."""


class Product:
    """Multiplies rows (visible agents, d) by a matrix M (local agents, visible agents).

    Unless it is `dense`, it costs in proportion to the edges.
    """

    def __init__(self, matrix: np.ndarray, template: Tensor, dense: bool) -> None:
        self._dense = torch.as_tensor(matrix).to(template) if dense else None
        rows, columns = np.nonzero(matrix)
        row_starts = np.searchsorted(rows, np.arange(len(matrix)))
        self._row_starts = torch.as_tensor(row_starts, device=template.device)
        self._columns = torch.as_tensor(columns, device=template.device)
        self._values = torch.as_tensor(matrix[rows, columns]).to(template)

    def __call__(self, rows: Tensor) -> Tensor:
        if self._dense is not None:
            return self._dense @ rows
        return embedding_bag(
            self._columns, rows, self._row_starts, mode="sum", per_sample_weights=self._values
        )

    def track(self, y: Tensor, new: Tensor, old: Tensor) -> Tensor:
        """M(y + new − old)."""
        return self((y + new).sub_(old))

    def descend(self, x: Tensor, step: float, direction: Tensor) -> Tensor:
        """M x − step · direction."""
        return self(x).sub_(direction, alpha=step)


class FusedProduct(Product):
    """For few links: one compiled pass, if the rows are like `template`, float32 and on the CPU."""

    def __init__(self, matrix: np.ndarray, template: Tensor, dense: bool) -> None:
        from dstorm.kernels import mixing
        from dstorm.kernels.team import Team

        super().__init__(matrix, template, dense)
        width = template.shape[1]
        plan = partial(mixing.plan, matrix=matrix, width=width)
        # In one turn, since each turn reads its agents' neighbours again.
        self._team = Team(mixing.run, mixing.CALL, plan, turns=1)
        self._agents = len(matrix)
        self._work = VALUE_COST * matrix.shape[1] * width
        self._output = template.contiguous()
        self._output_shape = template.shape
        self._input_shape = torch.Size([matrix.shape[1], width])

    def __call__(self, rows: Tensor) -> Tensor:
        rows_at = _address(rows, self._input_shape)
        return self._run(rows_at, 0, 0, 0, 0.0) if rows_at else super().__call__(rows)

    def track(self, y: Tensor, new: Tensor, old: Tensor) -> Tensor:
        y_at = _address(y, self._input_shape)
        new_at = _address(new, self._input_shape)
        old_at = _address(old, self._input_shape)
        if y_at and new_at and old_at:
            return self._run(y_at, new_at, old_at, 0, 0.0)
        return super().track(y, new, old)

    def descend(self, x: Tensor, step: float, direction: Tensor) -> Tensor:
        x_at = _address(x, self._input_shape)
        direction_at = _address(direction, self._output_shape)
        if x_at and direction_at:
            return self._run(x_at, 0, 0, direction_at, step)
        return super().descend(x, step, direction)

    def _run(self, rows: int, plus: int, minus: int, direction: int, step: float) -> Tensor:
        """M(rows + plus − minus) − step · direction, by address. 0 leaves a term out."""
        out = torch.empty_like(self._output)
        threads, openmp = threads_for(self._work)
        to = out.data_ptr()
        self._team.run(self._agents, threads, openmp, to, rows, plus, minus, direction, step)
        return out


def _address(rows: Tensor, shape: tuple[int, ...]) -> int:
    """Where the rows lie; or 0 if the kernel, which reads through bare pointers, would misread."""
    plain = rows.dtype is torch.float32 and rows.is_cpu and rows.is_contiguous()
    return rows.data_ptr() if plain and rows.shape == shape else 0
