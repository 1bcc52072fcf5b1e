"""Building a task directly, for tests that step a run themselves or look inside it."""

from dstorm.training.assembly import make_task


def build_task(model, data, graph, method, regularizer="none", **keys):
    """The task that `dstorm.train` would run with these arguments. `world` may be given too."""
    return make_task(model, data, graph, method, regularizer, **keys)
