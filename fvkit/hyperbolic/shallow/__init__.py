"""The compiled kernels of the shallow-water equations."""

__all__: list[str] = []
