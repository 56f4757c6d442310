"""The `nhc-accel` program."""

import os
import sys
from collections.abc import Sequence

from nhc_accel.backends.selection import BackendError
from nhc_accel.cli.arguments import build_parser
from nhc_accel.support.text import printable_lines


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 for success, 1 if some work failed, 2 for bad input, 130 after Ctrl-C."""
    arguments = build_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return arguments.run(arguments)
    except BrokenPipeError:
        # The reader, such as `head`, has had enough; the final flush must not complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, ImportError, MemoryError, BackendError) as error:
        print(printable_lines(f"nhc-accel: error: {error}"), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("nhc-accel: interrupted", file=sys.stderr)
        return 130
