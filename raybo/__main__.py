"""`python -m raybo`."""

import sys

from raybo.cli import main

if __name__ == "__main__":
    sys.exit(main())
