"""`python two_node_slurm.py GPUS COMMAND…` runs a command beside a throw-away Slurm.

GPUS, such as 3,1, are the pretend GPUs of its nodes `one` and `two`. Each node has a network and a
name of its own. What jobs on `two` write under the current folder is dated ten minutes ahead.

Start it as root in new network, mount and process namespaces: it then reaches no other host, and
nothing of it outlives the command. The command's jobs are reported on standard output.
"""

import os
import shlex
import socket
import stat
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def run(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def until(ready):
    deadline = time.monotonic() + 60
    while not ready():
        if time.monotonic() > deadline:
            sys.exit("Slurm did not start:\n" + (home / "daemons.log").read_text())
        time.sleep(0.2)


def daemon(*command):
    with (home / "daemons.log").open("a") as log:
        subprocess.Popen(command, stdout=log, stderr=log)


home, login = Path(tempfile.mkdtemp()), socket.gethostname().partition(".")[0]
home.chmod(0o755)
gpus = dict(zip(("one", "two"), map(int, sys.argv[1].split(",")), strict=True))
addresses = {login: "10.9.0.1", "one": "10.9.0.2", "two": "10.9.0.3"}
hosts = "".join(f"{address} {name}\n" for name, address in addresses.items())
(home / "hosts").write_text(f"127.0.0.1 localhost\n{hosts}")
run("mount", "--bind", str(home / "hosts"), "/etc/hosts")
run("mount", "--bind", str(home), "/etc/slurm")  # jobs lose SLURM_CONF, so it takes the usual place
for folder in ("/dev/shm", "/run"):
    run("mount", "-t", "tmpfs", "tmpfs", folder)

links = ["link set lo up", "link add switch type bridge", "link set switch up"]
links.append(f"address add {addresses[login]}/24 dev switch")
for node in gpus:
    links += [f"netns add {node}", f"link add {node} type veth peer name eth0 netns {node}"]
    links += [f"link set {node} master switch up", f"-n {node} link set lo up"]
    links += [f"-n {node} address add {addresses[node]}/24 dev eth0", f"-n {node} link set eth0 up"]
for words in links:
    run("ip", *words.split())

for number in range(max(gpus.values())):
    os.mknod(home / f"gpu{number}", stat.S_IFCHR | 0o666, os.makedev(1, 3))
gres = (f"NodeName={n} Name=gpu File={home}/gpu{i}\n" for n in gpus for i in range(gpus[n]))
(home / "gres.conf").write_text("".join(gres))
(home / "epilog").write_text(
    '#!/bin/sh\n[ "$SLURMD_NODENAME" = two ] || exit 0\n'
    f"/usr/bin/find {shlex.quote(str(Path.cwd()))} -path '*/runs/t*' -type f -mmin -0.2"
    " -exec /usr/bin/touch -c -d '+10 minutes' {} + || true\n"
)
(home / "epilog").chmod(0o755)
options = {
    "ClusterName": "throwaway",
    "SlurmctldHost": f"{login}({addresses[login]})",
    "SlurmUser": "root",
    "AuthInfo": f"socket={home}/munge.socket,cred_expire=10",  # which is a requeue's delay too
    "StateSaveLocation": home / "state",
    "SlurmdSpoolDir": home / "spool-%n",
    "SlurmctldPidFile": home / "controller.pid",
    "SlurmdPidFile": home / "%n.pid",
    "SlurmdParameters": "config_overrides",
    "ProctrackType": "proctrack/linuxproc",
    "TaskPlugin": "task/none",
    "SelectType": "select/cons_tres",
    "SelectTypeParameters": "CR_CPU_Memory",
    "SchedulerParameters": "batch_sched_delay=0,sched_interval=1,bf_interval=1",
    "MailProg": "/bin/true",
    "Epilog": home / "epilog",
    "GresTypes": "gpu",
}
lines = [f"{key}={value}" for key, value in options.items()]
for node, count in gpus.items():
    has = f"Gres=gpu:{count}" * bool(count)
    lines.append(f"NodeName={node} NodeAddr={addresses[node]} CPUs=4 RealMemory=16000 {has}")
    (home / f"spool-{node}").mkdir()
lines.append("PartitionName=main Nodes=ALL Default=YES State=UP")
(home / "slurm.conf").write_text("\n".join(lines) + "\n")
(home / "state").mkdir()

run("mungekey", "--create", f"--keyfile={home}/munge.key")
files = {"key-file": "key", "socket": "socket", "pid-file": "pid", "seed-file": "seed"}
daemon("munged", "--foreground", "--force", *(f"--{k}={home}/munge.{v}" for k, v in files.items()))
until((home / "munge.socket").exists)
daemon("slurmctld", "-D")
for node in gpus:
    start = f"hostname {node}; exec slurmd -D"
    daemon("nsenter", f"--net=/run/netns/{node}", "unshare", "--uts", "sh", "-c", start)
until(lambda: subprocess.run(["sinfo", "-ho", "%t"], capture_output=True).stdout.strip() == b"idle")

status = subprocess.run(sys.argv[2:]).returncode
print(run("scontrol", "--oneliner", "show", "jobs"))
sys.exit(status)
