"""`python -m sparkglm` is the `sparkglm` command."""

import sys

from sparkglm.cli import main

if __name__ == "__main__":
    sys.exit(main())
