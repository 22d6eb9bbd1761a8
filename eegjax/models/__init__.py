"""The architectures, one to a file, in ordinary Flax. docs/extending.md describes what eegjax expects of a model."""

from eegjax.models.deep4net import Deep4Net
from eegjax.models.eeg_conformer import EEGConformer
from eegjax.models.eegnet import EEGNet
from eegjax.models.gru_classifier import GRU, GRUClassifier, gru_cell, gru_gates
from eegjax.models.layers.bidirectional import Bidirectional
from eegjax.models.lstm_classifier import LSTM, LSTMClassifier, lstm_cell
from eegjax.models.mlp import MLP
from eegjax.models.output import Output
from eegjax.models.p1dcnn import P1DCNN
from eegjax.models.piece_vote import PieceVote
from eegjax.models.rhythm_deep_set import RhythmDeepSet
from eegjax.models.sdcae import SDCAE
from eegjax.models.shallow_fbcsp_net import ShallowFBCSPNet
from eegjax.models.spectral_deep_set import SpectralDeepSet
from eegjax.models.unet import UNet

__all__ = [
    "GRU",
    "LSTM",
    "MLP",
    "P1DCNN",
    "SDCAE",
    "Bidirectional",
    "Deep4Net",
    "EEGConformer",
    "EEGNet",
    "GRUClassifier",
    "LSTMClassifier",
    "Output",
    "PieceVote",
    "RhythmDeepSet",
    "ShallowFBCSPNet",
    "SpectralDeepSet",
    "UNet",
    "gru_cell",
    "gru_gates",
    "lstm_cell",
]
