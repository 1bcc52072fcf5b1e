"""A lazy `torch`: it is imported on first use, and its types exist only for the type checker.

Modules that declare settings import it from here. Planning a study reads those modules, and
importing PyTorch would take a third of a dry run.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["Module", "Tensor", "torch"]

if TYPE_CHECKING:
    import torch
    from torch import Tensor
    from torch.nn import Module
else:

    class _LazyTorch:
        def __getattr__(self, name: str) -> Any:
            found = getattr(import_module("torch"), name)
            setattr(self, name, found)  # later uses no longer come here
            return found

    torch = _LazyTorch()
    Module = Tensor = Any
