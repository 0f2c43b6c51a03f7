"""Benchmarks beside other solvers: `python -m benchmarks --help`."""
