"""`python -m dstorm.cli.doctor.torchrun ARGUMENTS` is torchrun for this machine alone.

torchrun's ranks meet at a port that it opens to the whole network. Here that port is on loopback.
"""

import sys

from torch.distributed import run

from dstorm.network.transport.distributed import LOOPBACK, loopback_store

if __name__ == "__main__":
    store = loopback_store()  # torchrun takes over a store that its own process has at that port
    run.main([f"--master-addr={LOOPBACK}", f"--master-port={store.port}", *sys.argv[1:]])
