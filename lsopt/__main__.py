"""`python -m lsopt`."""

import sys

from lsopt.cli.main import main

sys.exit(main())
