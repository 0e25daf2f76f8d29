"""`python -m diffdiff` is the `diffdiff` command."""

import sys

from diffdiff.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
