"""Benchmarks. Each is a module with a function `compare(options)` that yields rows of a table."""
