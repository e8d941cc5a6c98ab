"""The solute that a falling water table leaves behind, and that a rising one takes up again.

Pores keep the water that the specific yield does not drain, and grains keep what they have sorbed.
"""

from typing import NamedTuple

import numpy as np

from fvkit._arguments import Floats


class UnsaturatedZone(NamedTuple):
    """For each cell, a well-mixed store, under ground that the water table has never reached."""

    capacity: Floats
    concentration: Floats
    above: Floats  # the concentration of that ground

    def released(self, capacities: Floats) -> tuple["UnsaturatedZone", Floats]:
        """Give up these capacities, and return the mass that goes with them."""
        stored = np.minimum(capacities, self.capacity)
        mass = stored * self.concentration + (capacities - stored) * self.above
        return self._replace(capacity=self.capacity - stored), mass

    def retaining(self, capacities: Floats, values: Floats) -> "UnsaturatedZone":
        total = self.capacity + capacities
        change = capacities / np.where(total > 0, total, 1) * (values - self.concentration)
        return self._replace(capacity=total, concentration=self.concentration + change)

    def decayed(self, factors: Floats) -> "UnsaturatedZone":
        return UnsaturatedZone(self.capacity, factors * self.concentration, factors * self.above)
