"""The trainer, which takes any learner's steps for many folds at once.

This package knows no config, and the trainer knows no classes or logits. Start reading at `fit.py`. Then `rounds.py`
has the loop on the host, and `program.py` what the devices run.
"""

from eegjax.training.losses import cross_entropy, focal_loss

__all__ = ["cross_entropy", "focal_loss"]
