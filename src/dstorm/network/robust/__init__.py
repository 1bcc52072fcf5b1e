"""Attacks, and the rules of aggregation that withstand them."""
