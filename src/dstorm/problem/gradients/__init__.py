"""The ways to compute gradients, and the choice among them."""
