"""The `sieve` command, which is also `python -m datafusion_sieve`."""

import signal
import sys

from . import _native


def main() -> int:
    # Python's own handler would turn an interrupt that the command has dealt with into a traceback.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    return _native.main(["sieve", *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(main())
