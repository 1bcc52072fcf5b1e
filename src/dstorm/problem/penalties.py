"""Penalties: smooth terms of f that depend on the parameters alone, and so join every gradient."""

from abc import abstractmethod
from typing import Annotated

from pydantic import Field

from dstorm.base.deferred import Tensor, torch
from dstorm.base.errors import DstormError
from dstorm.base.plugins import blamed
from dstorm.base.settings import Component, Family, OneOrMany
from dstorm.problem.layout import Layout, spans_of
from dstorm.problem.samples.trees import widened


class Penalty(Component):
    """A smooth function of the parameters. Subclass it, with `value`, for your own."""

    parameters: Annotated[list[str] | None, OneOrMany] = Field(None, min_length=1)
    """The parameters that it acts on, by name or by a pattern such as "*.weight". Default: all."""

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """The penalty of each row of `x`, whose columns are the chosen parameters."""

    def gradient(self, x: Tensor) -> Tensor:
        """Row by row. Unless it is overridden, autograd finds it."""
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
    """A penalty over whole rows of a layout."""

    def __init__(self, penalty: Penalty, layout: Layout, like: Tensor) -> None:
        self.penalty = penalty
        self.spans = spans_of(layout.matching(penalty.parameters, "penalty"))
        if not like.is_meta:
            self._check(like)

    def value(self, x: Tensor) -> Tensor:
        return self.penalty.value(self._chosen(x))

    def add_gradient(self, total: Tensor, x: Tensor, scale: float) -> Tensor:
        """`total` plus `scale` × the gradient at `x`, in place."""
        widths = [span.stop - span.start for span in self.spans]
        parts = self.penalty.gradient(self._chosen(x)).split(widths, dim=-1)
        for span, part in zip(self.spans, parts, strict=True):
            total[..., span].add_(part, alpha=scale)
        return total

    def _chosen(self, x: Tensor) -> Tensor:
        return widened(torch.cat([x[..., span] for span in self.spans], dim=-1))

    def _check(self, row: Tensor) -> None:
        rows = torch.stack([row, row + 0.1])
        with blamed("the penalty fails"):
            together, alone = self.value(rows), self.value(rows[1:])
            self.add_gradient(rows.clone(), rows, 1.0)
        if together.shape != (2,) or not together[1:].allclose(alone, 1e-3, equal_nan=True):
            raise DstormError(
                "the penalty's `value` must give one number for each row of x, from that row"
                " alone: sum with dim=-1"
            )


_KINDS: dict[str, type[Penalty]] = {"nonconvex": Nonconvex, "squared_l2": Ridge}
PENALTIES = Family("penalty", Penalty, _KINDS, extensible=True)
