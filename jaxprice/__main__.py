"""Run the command line as `python -m jaxprice`."""

import sys

from jaxprice.cli import main

sys.exit(main())
