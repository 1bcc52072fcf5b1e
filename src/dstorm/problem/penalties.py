"""Penalties: smooth terms of f that depend on the parameters alone, and so join every gradient."""

from abc import abstractmethod
from typing import Annotated

from pydantic import Field

from dstorm.base.deferred import Tensor, torch
from dstorm.base.errors import DstormError
from dstorm.base.settings import Component, Family, OneOrMany
from dstorm.base.user_code import guarded, is_dense, place, same_shape
from dstorm.problem.layout import Columns, Layout
from dstorm.problem.samples.trees import widened

_ROW_BY_ROW = "one number for each row of x, from that row alone (sum with dim=-1)"


def _one_for_each_row(result: object, x: Tensor) -> str | None:
    return None if is_dense(result, x.shape[:-1]) else f"a tensor with {_ROW_BY_ROW}"


@guarded("penalty", value=_one_for_each_row, gradient=same_shape)
class Penalty(Component):
    """A smooth function p of the parameters, which is added to every agent's loss.

    For your own, subclass it, declare its settings as annotated attributes, and write `value`.
    Pass an instance as `penalty` to `dstorm.train`, or name it in a study as "file.py:Class".
    A term that is not smooth belongs in a `Regularizer`.

    Args:
        parameters: The names or patterns of the parameters that it acts on. Default: all.

    Example:
        >>> class Quartic(dstorm.Penalty):
        ...     strength: float = 1.0
        ...
        ...     def value(self, x):
        ...         return self.strength * x.pow(4).sum(dim=-1)
        >>> Quartic(strength=0.5).gradient(torch.tensor([[1.0, 2.0]]))
        tensor([[ 2., 16.]])
    """

    parameters: Annotated[list[str] | None, OneOrMany] = Field(None, min_length=1)
    """The parameters that it acts on, by name or by a pattern such as "*.weight". Default: all."""

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """p of each row of `x`, from that row alone.

        Args:
            x: Of shape (…, chosen parameters). The result has the shape (…).

        Example:
            >>> Ridge(strength=1).value(torch.tensor([[3.0, 4.0]]))
            tensor([12.5000])
        """

    def gradient(self, x: Tensor) -> Tensor:
        """The gradient of p at each row of `x`. Unless it is overridden, autograd finds it.

        Args:
            x: Of shape (…, chosen parameters), as the result is.

        Example:
            >>> Ridge(strength=2).gradient(torch.tensor([[3.0, 4.0]]))
            tensor([[6., 8.]])
        """
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return torch.autograd.grad(self.value(x).sum(), x)[0]


class Nonconvex(Penalty):
    """λ Σ x²/(1 + x²)."""

    strength: float = Field(ge=0)
    """λ."""

    def value(self, x: Tensor) -> Tensor:
        return self.strength * (x.square() / (1 + x.square())).sum(dim=-1)

    def gradient(self, x: Tensor) -> Tensor:
        return 2 * self.strength * x / (1 + x.square()).square()


class Ridge(Penalty):
    """λ‖x‖²/2."""

    strength: float = Field(ge=0)
    """λ."""

    def value(self, x: Tensor) -> Tensor:
        return self.strength / 2 * x.square().sum(dim=-1)

    def gradient(self, x: Tensor) -> Tensor:
        return self.strength * x


class BoundPenalty:
    """A penalty that takes whole rows of a layout. It is tried out on the row `like`."""

    def __init__(self, penalty: Penalty, layout: Layout, like: Tensor) -> None:
        self.penalty = penalty
        self.columns = Columns(layout.matching(penalty.parameters, "penalty"))
        if not like.is_meta:
            self._check(like)

    def value(self, x: Tensor) -> Tensor:
        return self.penalty.value(self._chosen(x))

    def add_gradient(self, total: Tensor, x: Tensor, scale: float) -> Tensor:
        """`total` plus `scale` × the gradient at `x`, in place."""
        gradient = self.penalty.gradient(self._chosen(x))
        for span, part in self.columns.split(gradient):
            total[..., span].add_(part, alpha=scale)
        return total

    def _chosen(self, x: Tensor) -> Tensor:
        return widened(self.columns.gather(x))

    def _check(self, row: Tensor) -> None:
        rows = torch.stack([row, row + 0.1])
        together = self.value(rows)
        alone = self.value(rows[1:])
        self.add_gradient(rows.clone(), rows, 1.0)
        if not together[1:].allclose(alone, rtol=1e-3, equal_nan=True):
            name = type(self.penalty).__name__
            where = place(self.penalty, "value")
            raise DstormError(f"the penalty {name}.value must give {_ROW_BY_ROW}{where}")


_KINDS: dict[str, type[Penalty]] = {"nonconvex": Nonconvex, "squared_l2": Ridge}
PENALTIES = Family("penalty", Penalty, _KINDS, extensible=True)
