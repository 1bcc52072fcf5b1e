"""The pieces that several methods are built from."""
