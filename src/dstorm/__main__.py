"""`python -m dstorm` is the `dstorm` command, in the form that torchrun can start."""

from dstorm.cli import main

if __name__ == "__main__":
    main()
