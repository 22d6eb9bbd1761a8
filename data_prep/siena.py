"""Siena Scalp EEG into a store: python data_prep/siena.py [SOURCE] [--download --cases=PN00] --out=siena.h5"""

import sys

from eegjax.cli import main

if __name__ == "__main__":
    sys.exit(main(["prepare", "siena", *sys.argv[1:]]))
