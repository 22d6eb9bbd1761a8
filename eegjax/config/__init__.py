"""Config keys, loading, overrides and validation."""
