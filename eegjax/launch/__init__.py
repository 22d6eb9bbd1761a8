"""Where work runs: JAX's devices, shards on several hosts, locks, and Slurm. Nothing here knows what a run does."""
