"""Run `python -m jaxrsvd`."""

import sys

from jaxrsvd._command.cli import main

if __name__ == "__main__":
    sys.exit(main())
