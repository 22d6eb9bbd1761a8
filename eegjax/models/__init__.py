"""The architectures, and the layers that they share. docs/extending.md has the contract that they keep."""

from eegjax.models.gru_classifier import GRUClassifier
from eegjax.models.layers.recurrent import GRU, LSTM, Bidirectional
from eegjax.models.lstm_classifier import LSTMClassifier
from eegjax.models.mlp import MLP
from eegjax.models.output import Output
from eegjax.models.p1dcnn import P1DCNN
from eegjax.models.rhythm_deep_set import RhythmDeepSet
from eegjax.models.sdcae import SDCAE
from eegjax.models.spectral_deep_set import SpectralDeepSet

__all__ = [
    "GRU",
    "LSTM",
    "MLP",
    "P1DCNN",
    "SDCAE",
    "Bidirectional",
    "GRUClassifier",
    "LSTMClassifier",
    "Output",
    "RhythmDeepSet",
    "SpectralDeepSet",
]
