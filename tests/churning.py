"""Random puddles on a rough bed, which global and local steps must both keep in order."""

import numpy as np
from hypothesis import strategies as st

import fvkit as fv

SET_UPS = st.fixed_dictionaries(
    {
        "scheme": st.sampled_from(["hllc", "hll", "rusanov", "godunov"]),
        "order": st.sampled_from([1, 2]),
        "boundary": st.sampled_from(
            [fv.Wall(), fv.Outflow(), fv.Level(0.1), fv.Radiation(0.2), fv.Discharge(-1)]
        ),
    }
)


def assert_volume_closes(mesh, seed, until, **options):
    random, size = np.random.default_rng(seed), mesh.n_cells
    model = fv.ShallowWater(
        mesh,
        random.uniform(-0.2, 0.2, size),
        depth=np.maximum(random.uniform(-1, 1, size), 0) ** 4,
        velocity=random.uniform(-2, 2, (size, mesh.dim)),
        **options,
    )
    state = model.run(until)
    assert state.depth.min() >= 0
    assert state.budget.imbalance < 1e-12
    assert state.max_speed.max() < 3 * (3 + 2 * np.sqrt(model.g))
