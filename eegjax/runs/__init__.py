"""From a config to a run folder, and sweeps of runs. `eegjax.runs.run` shows the whole way."""
