"""Numerical fluxes, limiters and the compiled explicit kernels. Arrays in, arrays out."""

__all__: list[str] = []
