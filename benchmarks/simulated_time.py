"""Simulated against real time: two ranks in network namespaces, joined by a link of limited rate.

sudo python benchmarks/simulated_time.py    # needs iproute2, and the MPICH wheel
"""

import os
import subprocess
import sys
import time
from pathlib import Path

RATES_MBPS, ITERATIONS = (2, 20), 20


def measure(rate: float) -> None:
    from workloads import A9A, started

    from dstorm.network.transport.world import join
    from dstorm.training.loop import Loop

    def timed(loop: Loop) -> float:
        start = time.perf_counter()
        for _ in range(ITERATIONS):
            loop.step()
        return time.perf_counter() - start

    world, alone = join(2), started(A9A._replace(agents=1, graph="ring"))
    gradient_ms = world.all_gather(1e3 * timed(alone) / (ITERATIONS * 128))[0]
    for name, compression in ("plain", None), ("top-20%", {"kind": "top_k", "share": 0.2}):
        network = {"bandwidth_mbps": rate, "gradient_ms": gradient_ms, "compression": compression}
        loop = started(A9A._replace(agents=2, graph="ring"), world=world, network=network)
        loop.step()
        before = loop.network.counts["simulated_seconds"]
        real = timed(loop)
        simulated = loop.network.counts["simulated_seconds"] - before
        if world.rank == 0:
            print(
                f"{rate:g} Mbit/s, {name}: simulated {simulated:.3f} s, real {real:.3f} s",
                flush=True,
            )


def main() -> None:
    names = [f"dstorm-{os.getpid()}-{rank}" for rank in (0, 1)]

    def run(command: str) -> None:
        subprocess.run(command.split(), check=True)

    try:
        for name in names:
            run(f"ip netns add {name}")
        run(f"ip link add wire netns {names[0]} type veth peer name wire netns {names[1]}")
        for rank, name in enumerate(names):
            run(f"ip -n {name} address add 192.0.2.{rank + 1}/24 dev wire")
            run(f"ip -n {name} link set wire up")
            run(f"ip -n {name} link set lo up")
        settings = {"MPIR_CVAR_NOLOCAL": "1", "UCX_TLS": "tcp,self", "UCX_NET_DEVICES": "wire"}
        for rate in RATES_MBPS:
            for name in names:
                limit = f"tbf rate {rate}mbit burst 2kb latency 2s"
                run(f"tc -n {name} qdisc replace dev wire root {limit}")
            enter = f'exec ip netns exec dstorm-{os.getpid()}-$PMI_RANK "$@"'
            launcher = Path(sys.executable).with_name("mpiexec.gforker")
            rank_command = ["sh", "-c", enter, "sh", sys.executable, __file__, str(rate)]
            environment = os.environ | settings | {"OMP_NUM_THREADS": "1", "MPIEXEC_TIMEOUT": "60"}
            subprocess.run([launcher, "-n", "2", *rank_command], check=True, env=environment)
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], check=False)


if __name__ == "__main__":
    measure(float(sys.argv[1])) if sys.argv[1:] else main()
