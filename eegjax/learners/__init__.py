"""The built-in learner, which trains a Flax module to classify windows.

Start reading at `supervised.py`, and go on to `step.py`, where the gradient is taken.
"""
