"""The built-in configs, one for each paper. They are installed as `eegjax.experiments`."""
