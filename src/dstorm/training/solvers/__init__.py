"""The central optimum and its solvers. They work in float64, and alike on every rank."""
