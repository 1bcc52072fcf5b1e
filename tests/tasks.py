"""Building a task directly, for tests that step a run themselves or look inside it."""

from dstorm.training.assembly import make_task
from dstorm.training.spec import RunSpec


def build_task(model, data, graph, method, regularizer="none", **keys):
    """The task that `dstorm.train` would run with these arguments. `world` may be given too."""
    beside_spec = {key: keys.pop(key) for key in ("test", "evaluation", "world") if key in keys}
    spec = RunSpec.parse(model=model, graph=graph, method=method, regularizer=regularizer, **keys)
    return make_task(spec, data, **beside_spec)
