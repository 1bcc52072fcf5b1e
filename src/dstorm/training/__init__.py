"""One run: its description (`spec`), its assembly into a `task`, and the `loop` that trains it."""
