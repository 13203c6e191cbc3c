"""``python -m asrstruct.train``: the same as ``asrstruct train``."""

import sys

from asrstruct.cli.main import console

if __name__ == "__main__":
    sys.exit(console(["train", *sys.argv[1:]]))
