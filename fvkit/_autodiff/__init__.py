"""Forward-mode automatic differentiation of NumPy code, with sparse Jacobians."""
