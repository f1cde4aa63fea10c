"""``python -m fastdiag``."""

import sys

from fastdiag.cli import main

if __name__ == "__main__":
    sys.exit(main())
