"""Classifiers that eegjax 0.1 pickled name this module. The class is in `eegjax.interop.classifier`."""

from eegjax.interop.classifier import Classifier

__all__ = ["Classifier"]
