"""The command line. Importing it loads neither JAX nor pandas, so `--help` is quick."""

import os
import sys
from collections.abc import Sequence

from jaxprice.errors import InputError, UnsupportedError

MISTAKE, FAULT, INTERRUPTED = 2, 1, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, by default the process's own, and return its exit code."""
    from jaxprice.cli.app import app
    from jaxprice.cli.console import say

    try:
        app(args=arguments, prog_name="jaxprice")
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        return INTERRUPTED
    except UnsupportedError as error:
        from jaxprice.cli.catalog import in_flag_words

        say(f"Error: {in_flag_words(str(error))}")
        return MISTAKE
    except InputError as error:
        say(f"Error: {error}")
        return MISTAKE
    except OSError as error:
        say(f"Error: {error.filename or 'Cannot write the output'}: {error.strerror or error}.")
        return MISTAKE
    except Exception as error:
        if os.environ.get("JAXPRICE_DEBUG") or sys.flags.dev_mode:
            raise
        if isinstance(error, MemoryError) or "out of memory" in str(error).lower():
            say("Error: Out of memory. Use fewer paths, steps or rows.")
            return MISTAKE
        summary = str(error).strip().partition("\n")[0]
        say(f"Error: jaxprice itself failed ({type(error).__name__}: {summary}).")
        say("Set JAXPRICE_DEBUG=1 to see where.")
        return FAULT
    return 0
