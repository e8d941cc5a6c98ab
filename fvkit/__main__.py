"""Makes ``python -m fvkit`` the ``fvkit`` command."""

import sys

from fvkit.cli import main

if __name__ == "__main__":
    sys.exit(main())
