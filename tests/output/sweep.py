"""A parameter sweep, as a user would write it: sweep.py START_METHOD."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import fvkit as fv


def solve(dt):
    ring = fv.interval(0, 1, 20_000, periodic=True)  # enough cells for threads
    model = fv.ConservationLaw(ring, fv.laws.burgers(), initial=lambda x: np.sin(2 * np.pi * x))
    return model.run(2e-4, dt=dt, probes={"gauge": 0.3})


if __name__ == "__main__":
    here = solve(1e-5)
    with ProcessPoolExecutor(1, multiprocessing.get_context(sys.argv[1])) as pool:
        there, error = pool.submit(solve, 1e-5).result(), pool.submit(solve, 1e-4).exception()
    assert np.array_equal(there.u, here.u)
    assert np.array_equal(there.probes["gauge"]["u"], here.probes["gauge"]["u"])
    print(type(error).__name__, error)
