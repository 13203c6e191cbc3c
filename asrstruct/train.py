"""``python -m asrstruct.train``: the same as ``asrstruct train``."""

import sys

from asrstruct.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
