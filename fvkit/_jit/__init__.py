"""All that touches Numba's internals: compiling, caching, threads, SIMD and users' callbacks."""
