"""From one config to one run folder. `run.py` shows the whole way, from top to bottom."""
