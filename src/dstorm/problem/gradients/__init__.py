"""Four ways to the same gradients, and the choice among them. The fastest comes first.

compiled.py     Numba kernels for dense layers and LeNet, in float32 on the CPU
batched.py      dense layers with the backward pass written out, on any device
vectorised.py   most modules, for many agents at once by `torch.vmap`
autograd.py     any module, agent by agent; the others are checked against it

`backend.py` is their interface. `probe.py` tries a module out, `recognise.py` tells whether the
first two can take it, `operations.py` whether the third can, and `choose.py` picks one.
`recheck.py` compares that with autograd now and then during the run. `footprint.py` measures a
sample's memory, `chunks.py` sizes chunks by it, and `confirm.py` tries them on a large batch.
"""
