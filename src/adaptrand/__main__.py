"""``python -m adaptrand``."""

import sys

from adaptrand.cli import main

if __name__ == "__main__":
    sys.exit(main())
