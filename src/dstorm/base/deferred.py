"""torch, for modules that declare settings: it loads on first use, and its types are only checked.

Planning a study reads those modules, and importing torch would take a third of a dry run.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["Module", "Tensor", "torch"]

if TYPE_CHECKING:
    import torch
    from torch import Tensor
    from torch.nn import Module
else:

    class _Torch:
        def __getattr__(self, name: str) -> Any:
            setattr(self, name, getattr(import_module("torch"), name))
            return getattr(self, name)

    torch = _Torch()
    Module = Tensor = Any
