"""The command that every rule calls: `python -m dstorm.jobs STAGE PATH [LAUNCHER [GPUS]]`."""

import sys

from dstorm.jobs.processes.fork_server.client import run_on_server


def main() -> None:
    run_on_server(sys.argv[1:])
    # There is no fork server, so this process pays for the imports and does the job itself.
    from dstorm.base.process import run_and_exit
    from dstorm.jobs import perform

    run_and_exit(lambda: perform.main(sys.argv[1:]))


main()
