"""The central solvers behind `optimum.py`. They work in float64, and alike on every rank."""
