"""Run `python -m jaxrsvd`."""

import os
import sys

from jaxrsvd._command.cli import INTERRUPTED, main

if __name__ == "__main__":
    status = main()
    if status == INTERRUPTED:
        os._exit(status)  # XLA may still be compiling: a normal exit waits, or crashes.
    sys.exit(status)
