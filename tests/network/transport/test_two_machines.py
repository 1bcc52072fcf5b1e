"""Ranks in two network namespaces, each with a host name of its own, as on two machines."""

import shlex
import subprocess
import sys

import pytest
from support import assert_same_run, call, experiment, mpiexec, write_study

pytestmark = [pytest.mark.cluster, pytest.mark.slow]
# Nothing in these namespaces can reach another host, or outlive the script.
NAMESPACES = ["unshare", "--map-root-user", "--net", "--mount", "--pid", "--fork", "--kill-child"]
NAMESPACES.append("--mount-proc")
TWO_MACHINES = r"""
set -e
mount -t tmpfs tmpfs /run
printf '127.0.0.1 localhost\n10.9.0.1 host0\n10.9.0.2 host1\n' > hosts
mount --bind hosts /etc/hosts
ip netns add host0
ip netns add host1
ip link add eth0 netns host0 type veth peer name eth0 netns host1
for number in 0 1; do
    ip -n host$number address add 10.9.0.$((number + 1))/24 dev eth0
    ip -n host$number link set eth0 up
    ip -n host$number link set lo up
done
"""
ON_HOST = """#!/bin/sh
host=host$1
shift
exec nsenter --net=/run/netns/$host unshare --uts sh -c 'hostname $0; exec "$@"' $host "$@"
"""


def test_torchrun_and_transport_torch_give_the_run_of_one_machine(tmp_path):
    if subprocess.run(["sh", "-c", f"{shlex.join(NAMESPACES)} ip link"]).returncode:
        pytest.skip("needs network namespaces and the command ip")
    (tmp_path / "on_host").write_text(ON_HOST)
    data = {"synthetic": {"kind": "logistic", "rows": 100, "features": 5}}
    settings = experiment(data=data, dtype="float64", network={"link_failure": 0.2})

    def train(out, transport):
        (tmp_path / transport).mkdir(exist_ok=True)
        study = write_study(
            tmp_path / transport, {"e": settings}, execution={"transport": transport}
        )
        return f"-m dstorm train {study} --experiment e --method storm --out {out} --expect-ranks 2"

    python, launcher = shlex.quote(sys.executable), shlex.join(mpiexec(2))
    torchrun = f"{python} -m torch.distributed.run --nnodes 2 --master-addr host0"
    script = f"""{TWO_MACHINES}
        sh on_host 1 {torchrun} --node-rank 1 {train("torchrun", "auto")} & second=$!
        sh on_host 0 {torchrun} --node-rank 0 {train("torchrun", "auto")}
        wait $second
        ip link set lo up
        {launcher} sh -c 'exec sh on_host $PMI_RANK "$@"' - {python} {train("mixed", "torch")}
        {launcher} {python} {train("together", "auto")}
    """
    log = call(*NAMESPACES, "sh", "-c", script, cwd=tmp_path)
    assert log.count("2 rank(s)") == 3
    for out in "torchrun", "mixed":
        assert_same_run(tmp_path / out, tmp_path / "together")
