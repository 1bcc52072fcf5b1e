"""Everything that Numba compiles. Importing it takes about a second, so do so only to use it.

The kernels work on bare float32 pointers and check nothing: their callers vouch for every shape.
Most buffers have the samples as their innermost axis
("columns": one row of the buffer for each unit), so that one vector holds 16 samples.
"""
