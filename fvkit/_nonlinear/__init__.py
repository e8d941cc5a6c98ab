"""The implicit core for any equation: a residual with its Jacobian, and Newton's method on it."""
