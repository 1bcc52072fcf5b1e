"""The Hessian of f. It only steers Newton's method, so its errors cost steps but no accuracy."""

from collections.abc import Callable

import torch
from torch import Tensor

from dstorm.problem.gradients.batched import CHUNK, Batched
from dstorm.problem.samples import sparse
from dstorm.problem.samples.trees import Samples, count, rows_of
from dstorm.training.evaluation.metrics import Evaluator
from dstorm.training.solvers.search import Search

DIFFERENCE = 1e-7
"""The step of a finite difference, as a share of the entry that it changes."""


def jacobian(function: Callable[[Tensor], Tensor], point: Tensor, floor: float) -> Tensor:
    """By finite differences, for a function of rows. Entries count as at least `floor` in size."""
    moved = point + torch.diag(DIFFERENCE * (point.abs() + floor))
    values = function(torch.cat([point[None], moved]))
    return (values[1:] - values[0]).T / (moved.diagonal() - point)


def linear_layer(evaluator: Evaluator) -> Batched | None:
    """The gradients' path, if the model is one dense layer and the loss is a built-in one."""
    path = getattr(evaluator.backend, "path", None)
    return path if isinstance(path, Batched) and path.is_linear else None


def hessian(search: Search, x: Tensor) -> Tensor:
    """∇²f(x), of shape (parameters, parameters). Every rank must call this.

    One dense layer needs one pass over the data. Any other model needs one for each parameter.
    """
    evaluator = search.evaluator
    floor = float(x.abs().mean()) or 1.0

    def gradients(rows: Tensor) -> Tensor:
        results = []
        for row in rows:
            results.append(search.gradient(row))
            search.show_progress()
        return torch.stack(results)

    path = linear_layer(evaluator)
    if path is None:
        matrix = jacobian(gradients, x, floor)
        return (matrix + matrix.T) / 2
    data = evaluator.training
    if data.common is None:
        local = torch.zeros(len(x), len(x), dtype=x.dtype, device=x.device)
        for shard in data.shards:
            local += _of_mean_loss(path, x, shard)
        total = evaluator.world.sum(local.cpu().numpy())
        matrix = torch.from_numpy(total).to(x).view_as(local) / evaluator.agents
    else:
        matrix = _of_mean_loss(path, x, data.common)
    if penalty := evaluator.penalty:
        matrix += jacobian(lambda rows: penalty.add_gradient(0 * rows, rows, 1.0), x, floor)
    return matrix


def _of_mean_loss(path: Batched, x: Tensor, samples: Samples) -> Tensor:
    """The mean over samples of C ⊗ a aᵀ, for inputs a and the loss's Hessian C in the outputs."""
    layer = path.layers[0]
    # columns[unit] has the places in a row of that unit's weights, and then of its bias.
    places = torch.arange(len(x), device=x.device)
    columns = places[: path.first_weights].view(layer.units, layer.inputs)
    if layer.biased:
        columns = torch.cat([columns, places[path.first_weights :, None]], 1)
    width = columns.shape[1]
    blocks = x.new_zeros(layer.units, width, layer.units, width)
    all_terms = 0.0
    chunk = min(CHUNK, sparse.MAX_DENSE_VALUES // layer.inputs)
    for start in range(0, count(samples), chunk):
        inputs, targets = rows_of(samples, slice(start, start + chunk))
        a = sparse.dense(inputs).reshape(len(targets), -1)
        if layer.biased:
            a = torch.nn.functional.pad(a, (0, 1), value=1.0)
        curvatures, terms = path.curvatures(x[columns] @ a.T, targets)
        all_terms += terms
        for unit in range(layer.units):
            for other in range(unit + 1):
                blocks[unit, :, other] += (a.T * curvatures[unit, other]) @ a
    for unit in range(layer.units):
        for other in range(unit):
            blocks[other, :, unit] = blocks[unit, :, other]
    order = columns.flatten().argsort()
    return blocks.view(len(x), len(x))[order][:, order] / all_terms
