"""Sparse linear algebra. It takes a matrix and its stated properties, and knows no mesh."""
