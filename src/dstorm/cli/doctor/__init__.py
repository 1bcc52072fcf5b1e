"""`dstorm doctor`: small real checks of a machine's GPUs, MPI and torchrun, or of a cluster's."""
