"""From a module, a loss, an optimiser and batches to weights. Knows no config and no run folder."""

from eegjax.training.losses import cross_entropy, focal_loss

__all__ = ["cross_entropy", "focal_loss"]
