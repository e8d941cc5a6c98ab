"""A small flood with every option of `ShallowWater`, on a graded mesh."""

import numpy as np

import fvkit as fv

_EVEN = fv.rectangle((0, 1), (0, 1), (30, 10))
_X, _Y = _EVEN.points.T
MESH = fv.Mesh(
    np.column_stack([100 * _X * (0.15 + 0.85 * _X), 40 * _Y]),
    _EVEN.cell_vertices.reshape(-1, 4),
    face_groups={
        "left": lambda x: x == 0,
        "right": lambda x: x > 99.99,
        "top": lambda x, y: (y == 40) & (x > 70),
        "bottom": lambda x, y: (y == 0) & (x > 70),
    },
)
RUN = {"until": 40, "every": 20, "sections": {"bridge": [(55, -1), (75, 41)]}}


def valley(mesh=MESH, **options):
    return fv.ShallowWater(
        mesh,
        bed=lambda x, y: -x / 100 + 0.05 * np.sin(x / 3 + y),
        depth=lambda x: 1.0 * (x < 25),
        friction=fv.Manning(0.03),
        boundary={
            "left": fv.Discharge(lambda t: 20 + t, concentration={"salt": lambda y: y / 40}),
            "right": fv.Outflow(),
            "top": fv.Rating([-1, 2], [0, 30]),
            "bottom": fv.NormalDepth(0.01),
            "*": fv.Wall(),
        },
        inflows=[fv.Well((20, 18), 0.2, concentration={"dye": 5}, name="spill")],
        structures={
            "levee": fv.Weir([(22, -1), (34, 41)], lambda y, t: 0.7 - 0.02 * t * (abs(y - 20) < 8)),
            "fence": fv.Weir([(50, 5), (50, 15)], np.inf),
            "pipe": fv.Culvert((10, 30), (45, 10), 0.8),
        },
        tracers={"dye": fv.Tracer(0, decay=0.01), "salt": lambda y: y / 40},
        rain=1e-4,
        wind=lambda t: (10, t / 4),
        infiltration=fv.GreenAmpt(1e-5, 0.1, 0.3),
        **options,
    )
