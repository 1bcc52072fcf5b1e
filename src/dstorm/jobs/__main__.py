"""`python -m dstorm.jobs STAGE PATH [LAUNCHER [GPUS]]`, as the rules call it."""

import sys

from dstorm.jobs.processes.fork_server.client import hand_over


def main() -> None:
    hand_over(sys.argv[1:])
    from dstorm.base.process import run_and_exit
    from dstorm.jobs import perform

    run_and_exit(lambda: perform.main(sys.argv[1:]))


main()
