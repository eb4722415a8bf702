"""`python -m daskdecomp`."""

import sys

from daskdecomp.cli import main

if __name__ == "__main__":
    sys.exit(main())
