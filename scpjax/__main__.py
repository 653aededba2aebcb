"""`python -m scpjax` is the `scpjax` command."""

import sys

from scpjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
