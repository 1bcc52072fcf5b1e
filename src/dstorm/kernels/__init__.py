"""Everything that Numba compiles. Importing it takes about a second, so do so only to use it.

The kernels work on bare pointers and check nothing: their callers vouch for every shape.
They allocate nothing either: `plan` sets up their buffers once, and `run` takes addresses.
`team.py` calls them, on one thread or on several.

`dense.py`, `lenet.py` and `mixing.py` each hold one kernel for float32. They are written with the
routines of `arrays.py`, `criteria.py` and `samples.py`, and those with the SIMD operations of
`vectors.py`. `linear.py` holds one for float64, in plain loops.

vector    16 floats (`LANES`) that one instruction works on
group     a few vectors that stay in registers
pitch     the distance, in floats, from the start of one row of a matrix to the next
block     the 16 or 32 samples that go through the model together
rows      a buffer laid out as [sample][unit], as PyTorch has it
columns   a buffer laid out as [unit][sample], so that a vector holds one unit of 16 samples;
          most buffers are, and their pitch is the block's size
tile      the part of a matrix that is worked on at once, sized for the registers or the cache
task      what one thread does on its own: an agent, or some samples of a set
slopes    the gradient of the loss in a layer's outputs
record    a C struct that describes a layer or a loss to a kernel; see `vectors.structure`
"""
