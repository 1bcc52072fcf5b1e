"""The part of loading a kernel that is the same for all, and takes most of the time."""

from numba.core.registry import cpu_target

from dstorm.kernels import dense, mixing, vectors  # noqa: F401

cpu_target.target_context.refresh()
