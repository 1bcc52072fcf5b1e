"""`python one_node_slurm.py COMMAND…` runs a command beside a throw-away Slurm with 8 pretend GPUs.

Start it as root in new network, mount and process namespaces: it then listens on loopback alone,
and nothing of it outlives the command. The command's jobs are reported on standard output.
"""

import os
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


home, host = Path(tempfile.mkdtemp()), socket.gethostname().partition(".")[0]
home.chmod(0o755)
run("ip", "link", "set", "lo", "up")
run("ip", "address", "add", "127.0.0.2/8", "dev", "lo")  # name look-ups want a second address
run("mount", "-t", "tmpfs", "tmpfs", "/dev/shm")
run("mount", "--bind", str(home), "/etc/slurm")  # jobs lose SLURM_CONF, so it takes the usual place

for number in range(8):
    os.mknod(home / f"gpu{number}", stat.S_IFCHR | 0o666, os.makedev(1, 3))
(home / "gres.conf").write_text(f"Name=gpu File={home}/gpu[0-7]\n")
options = {
    "ClusterName": "throwaway",
    "SlurmctldHost": f"{host}(127.0.0.1)",
    "SlurmUser": "root",
    "AuthInfo": f"socket={home}/munge.socket,cred_expire=10",  # which is a requeue's delay too
    "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
    "StateSaveLocation": home / "state",
    "SlurmdSpoolDir": home / "spool",
    "SlurmctldPidFile": home / "controller.pid",
    "SlurmdPidFile": home / "node.pid",
    "SlurmdParameters": "config_overrides",
    "ProctrackType": "proctrack/linuxproc",
    "TaskPlugin": "task/none",
    "SelectType": "select/cons_tres",
    "SelectTypeParameters": "CR_CPU_Memory",
    "SchedulerParameters": "batch_sched_delay=0,sched_interval=1",
    "MailProg": "/bin/true",
    "GresTypes": "gpu",
    "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=16 RealMemory=64000 Gres=gpu:8",
    "PartitionName": "main Nodes=ALL Default=YES State=UP",
}
(home / "slurm.conf").write_text("".join(f"{key}={value}\n" for key, value in options.items()))
for name in ("state", "spool"):
    (home / name).mkdir()

run("mungekey", "--create", f"--keyfile={home}/munge.key")
files = {"key-file": "key", "socket": "socket", "pid-file": "pid", "seed-file": "seed"}
daemon("munged", "--foreground", "--force", *(f"--{k}={home}/munge.{v}" for k, v in files.items()))
until((home / "munge.socket").exists)
daemon("slurmctld", "-D")
daemon("slurmd", "-D")
until(lambda: subprocess.run(["sinfo", "-ho", "%t"], capture_output=True).stdout.strip() == b"idle")

status = subprocess.run(sys.argv[1:]).returncode
print(run("scontrol", "--oneliner", "show", "jobs"))
sys.exit(status)
