"""Config keys, loading and overrides; the parts that a config names, and their fingerprints."""
