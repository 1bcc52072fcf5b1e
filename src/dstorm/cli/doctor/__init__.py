"""`dstorm doctor`: small real checks of a machine's GPUs and MPI, or of a cluster's."""
