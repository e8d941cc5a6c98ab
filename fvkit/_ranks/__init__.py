"""Work that is shared among MPI ranks. In a serial run, all of it does nothing and needs no MPI."""

from fvkit._ranks._spread import WHOLE, Spread
from fvkit._ranks._team import ALONE, Team, collective

__all__ = ["ALONE", "WHOLE", "Spread", "Team", "collective"]
