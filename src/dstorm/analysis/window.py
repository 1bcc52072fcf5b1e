"""The records of a run that its table entry is the mean of."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dstorm.base.quantities import COSTS


def in_window(columns: Mapping[str, Any], window: Mapping[str, Any] | None) -> np.ndarray:
    """Which of one run's records lie in `window`, ends included. There may be none.

    `window` is {a cost: [a, b]}; None is the last fifth of the iterations.
    """
    for measure, span in (window or {}).items():
        if span is not None:
            values = np.asarray(columns[COSTS[measure].column], dtype=float)
            return (values >= span[0]) & (values <= span[1])
    iteration = np.asarray(columns["iteration"], dtype=float)
    return 5 * iteration >= 4 * iteration.max(initial=0)
