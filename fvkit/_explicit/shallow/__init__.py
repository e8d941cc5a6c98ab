"""The shallow-water equations: a well-balanced, positivity-preserving scheme."""
