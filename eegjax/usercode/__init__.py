"""The user's own models, losses and other code. A config that names only library code needs none of this.

A file that has been edited is run again, so it never gives the old code's results (`imports`, `loader`). A run keeps a
copy of its code, from which its models load (`snapshots`), even if that code was defined in a script or notebook
(`extraction`).
"""
