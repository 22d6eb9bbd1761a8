"""Bridges to other tools: a scikit-learn estimator, and a config's folds as arrays."""
