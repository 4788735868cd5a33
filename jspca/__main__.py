"""`python -m jspca` is the `jspca` command."""

import sys

from jspca._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
