"""A reader for the Orbax checkpoints in run folders of version 1."""

import logging
from pathlib import Path
from typing import Any


def read_version_1_checkpoint(path: Path) -> dict[str, Any]:
    """Returns the checkpoint's leaves, keyed by their position as text."""
    import jax
    import orbax.checkpoint as orbax

    process = jax.process_index()
    this_process_only = orbax.options.MultiprocessingOptions(primary_host=process, active_processes={process})
    handler = orbax.PyTreeCheckpointHandler(multiprocessing_options=this_process_only)
    previous_level = logging.root.manager.disable
    logging.disable(logging.ERROR)  # Orbax logs the traceback of an error that it also raises.
    try:
        return orbax.Checkpointer(handler, multiprocessing_options=this_process_only).restore(path.resolve())
    finally:
        logging.disable(previous_level)
