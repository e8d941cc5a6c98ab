"""Discharges through lines and structures, from the scheme's own fluxes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fvkit._arguments import brief, sum_by
from fvkit.errors import InputError
from fvkit.mesh._lines import faces_along
from fvkit.stepping._stepper import Stepper


class Sections:
    """Reads the mean rates over each step. Before the first step they are zero."""

    def __init__(self, sections: Any, stepper: Stepper) -> None:
        if not isinstance(sections, Mapping):
            raise InputError(f"sections must be a dict from names to lines, not {brief(sections)}.")
        self._stepper, self._t, self._lines = stepper, stepper.schedule.start, list(sections)
        self.names = [*sections, *stepper.passed()]
        if not sections:
            return
        mesh = stepper.mesh
        lines = [faces_along(mesh, at, f"sections[{name!r}]") for name, at in sections.items()]
        faces = np.concatenate([line.faces for line in lines])
        signs = np.concatenate([line.signs for line in lines])
        self._signs = mesh._face_map.subset(faces).without_ghosts(signs)
        self._owners = np.repeat(np.arange(len(lines)), [len(line.faces) for line in lines])
        watched, self._rows = np.unique(faces, return_inverse=True)
        stepper.watch(watched)

    def read(self, t: float) -> dict[str, dict[str, float]]:
        """Return each one's rates since the last reading."""
        stepper, per_time = self._stepper, 1 / (t - self._t) if t > self._t else 0.0
        self._t = t
        readings = {name: {"discharge": v * per_time} for name, v in stepper.passed().items()}
        for key, amounts in stepper.crossed().items() if self._lines else ():
            sums = sum_by(self._owners, self._signs * amounts[self._rows], len(self._lines))
            for name, amount in zip(self._lines, stepper.mesh._comm.sum(sums), strict=True):
                readings.setdefault(name, {})[key] = amount * per_time
        return readings
