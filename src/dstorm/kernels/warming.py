"""Loading the usual kernels ahead of their use, for a process that others are forked from."""

from contextlib import suppress

from numba.core import event

from dstorm.kernels import dense, mixing
from dstorm.kernels.compiler import announcer
from dstorm.kernels.team import SIGNATURE

# The types of the arguments with which runs call each kernel.
SIGNATURES = {dense.run: SIGNATURE, mixing.run: SIGNATURE}


class _NotCached(Exception):
    """A kernel is not in the cache. The run that needs it will compile it, and can say so."""


class _Refusal(event.Listener):
    """Stops any compilation as it starts."""

    def on_start(self, compilation: event.Event) -> None:
        raise _NotCached

    def on_end(self, compilation: event.Event) -> None:
        pass


def load_cached() -> None:
    """Load those kernels that are in the cache, and compile none."""
    with event.install_listener("numba:compile", _Refusal()):
        for kernel, signature in SIGNATURES.items():
            with suppress(_NotCached):
                kernel.compile(signature)
    announcer.said = False  # a fork that does compile must still say so
