"""The `dstorm` command: its subcommands, what they show in a terminal, and the doctor."""

from dstorm.cli.commands import app, main

__all__ = ["app", "main"]
