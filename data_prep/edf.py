"""Your own recordings into a store: python data_prep/edf.py FOLDER [--manifest=DIR] --out=mine.h5"""

import sys

from eegjax.cli import main

if __name__ == "__main__":
    sys.exit(main(["prepare", "edf", *sys.argv[1:]]))
