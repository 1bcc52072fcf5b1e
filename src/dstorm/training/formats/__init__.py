"""How weights are laid out in a file. Both the inputs and the storage of a run need this."""
