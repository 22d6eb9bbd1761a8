"""The TUH EEG Seizure Corpus into a store: python data_prep/tusz.py FOLDER --out=tusz.h5"""

import sys

from eegjax.cli import main

if __name__ == "__main__":
    sys.exit(main(["prepare", "tusz", *sys.argv[1:]]))
