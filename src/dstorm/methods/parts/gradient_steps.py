"""The steps and gradient estimators that several methods share."""

from dstorm.base.deferred import Tensor
from dstorm.methods.method import Problem, Size


def descend(x: Tensor, step: float, direction: Tensor) -> Tensor:
    """x − step · direction, in one pass over memory."""
    return x.sub(direction, alpha=step)


def storm(d: Tensor, x: Tensor, x_old: Tensor, beta: float, problem: Problem, size: Size) -> Tensor:
    """g(x; B) + (1 − β)(d − g(x₋; B)) on one fresh batch. With β = 0 it is SARAH's recursion."""
    return problem.recursion(d, x, x_old, 1 - beta, problem.draw(size))


def large_gradient(x: Tensor, problem: Problem, size: int | None) -> Tensor:
    """The gradient on a batch of `size`, or on the whole shard."""
    return problem.full_gradient(x) if size is None else problem.gradient(x, problem.draw(size))


def batches_in_shard(problem: Problem, size: Size) -> float:
    """How many batches of `size` make a shard of the mean size."""
    return 1.0 if size == "full" else problem.shard_size / size
