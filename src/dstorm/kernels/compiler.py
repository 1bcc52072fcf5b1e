"""How kernels are compiled and cached."""

import logging
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import config, njit
from numba.core import event
from numba.core.codegen import get_host_cpu_features
from numba.extending import register_jitable

_FORCED = vars(config)["CPU_FEATURES"]  # by the variable NUMBA_CPU_FEATURES
WIDE = "+avx512f" in (get_host_cpu_features() if _FORCED is None else _FORCED)
"""Whether 32 vectors fit in the registers. Other processors get smaller tiles."""

# Decorators for functions that only compiled code may call.
routine: Any = register_jitable(error_model="numpy", no_cfunc_wrapper=True)
inlined: Any = register_jitable(error_model="numpy", no_cfunc_wrapper=True, forceinline=True)


def variant(function: Any, *choices: int) -> Any:
    """Name a factory's function by its choices, since cached kernels share functions by name."""
    function.__qualname__ += "".join(f"_{choice}" for choice in choices)
    return function


class _Announcer(event.Listener):
    """Tells the user, once, why a run is slow to start. Loading cached code is no such event."""

    said = False

    def on_start(self, compilation: event.Event) -> None:
        is_ours = compilation.data["dispatcher"].py_func.__module__.startswith(__package__)
        if is_ours and not self.said:
            self.said = True
            logging.getLogger("dstorm").warning(
                "compiling the kernels for this processor, which takes up to a minute, once"
            )

    def on_end(self, compilation: event.Event) -> None:
        pass


announcer = _Announcer()
event.register("numba:compile", announcer)


def kernel(function: Callable[..., int]) -> Any:
    """Compile at the first call, and keep the code on disk if any cache folder is writable."""
    # Numba notices changes to the kernel's own file only; the name covers the files that it calls.
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    function.__qualname__ += f"_{zlib.crc32(sources):08x}"
    try:
        return njit(cache=True, error_model="numpy")(function)
    except RuntimeError:
        return njit(error_model="numpy")(function)
