"""A fixed matrix times rows, in the way that is fastest for its size."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

FEW_AGENTS = 16
NARROWEST = 64
"""The least row that the kernel takes: its `GROUP`."""


class Product:
    """Unless it is `dense`, it costs in proportion to the edges."""

    def __init__(self, matrix: np.ndarray, like: Tensor, dense: bool) -> None:
        self.matrix = torch.as_tensor(matrix).to(like) if dense else None
        rows, columns = np.nonzero(matrix)
        starts = np.searchsorted(rows, np.arange(len(matrix)))
        self.starts = torch.as_tensor(starts, device=like.device)
        self.columns = torch.as_tensor(columns, device=like.device)
        self.values = torch.as_tensor(matrix[rows, columns]).to(like)

    def __call__(self, rows: Tensor) -> Tensor:
        if self.matrix is not None:
            return self.matrix @ rows
        return embedding_bag(
            self.columns, rows, self.starts, mode="sum", per_sample_weights=self.values
        )

    def of_sum(self, rows: Tensor, plus: Tensor, minus: Tensor) -> Tensor:
        return self((rows + plus).sub_(minus))

    def less(self, rows: Tensor, step: float, direction: Tensor) -> Tensor:
        return self(rows).sub_(direction, alpha=step)


class FusedProduct(Product):
    """For few links, with float32 rows like `like` on the CPU: each call is one compiled pass."""

    def __init__(self, matrix: np.ndarray, like: Tensor, dense: bool) -> None:
        from dstorm.kernels import mixing

        super().__init__(matrix, like, dense)
        self.run, self.plan = mixing.run, mixing.plan(matrix, like.shape[1])
        self.about, self.like = self.plan[0].ctypes.data, like.contiguous()
        self.visible = matrix.shape[1], like.shape[1]

    def __call__(self, rows: Tensor) -> Tensor:
        at = _address(rows, self.visible)
        return self._fused(at, 0, 0, 0, 0.0) if at else super().__call__(rows)

    def of_sum(self, rows: Tensor, plus: Tensor, minus: Tensor) -> Tensor:
        shape = self.visible
        at = _address(rows, shape), _address(plus, shape), _address(minus, shape)
        return self._fused(*at, 0, 0.0) if all(at) else super().of_sum(rows, plus, minus)

    def less(self, rows: Tensor, step: float, direction: Tensor) -> Tensor:
        at, along = _address(rows, self.visible), _address(direction, self.like.shape)
        if at and along:
            return self._fused(at, 0, 0, along, float(step))
        return super().less(rows, step, direction)

    def _fused(self, *arguments: float) -> Tensor:
        out = torch.empty_like(self.like)
        self.run(self.about, out.data_ptr(), *arguments)
        return out


def _address(rows: Tensor, shape: tuple[int, ...]) -> int:
    """0 for anything that the kernel, which reads through bare pointers, would misread."""
    plain = rows.dtype is torch.float32 and rows.is_cpu and rows.is_contiguous()
    return rows.data_ptr() if plain and rows.shape == shape else 0
