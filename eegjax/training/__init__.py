"""Training: from a module, a loss, an optimiser and batches to weights.

This package knows no config and no run folder. Start reading at `step.py`, where the gradient is taken, and go on to
`trainer.py`, which runs that step for many folds on the devices.
"""

from eegjax.training.losses import cross_entropy, focal_loss

__all__ = ["cross_entropy", "focal_loss"]
