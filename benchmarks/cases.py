"""The five papers' models and the U-Net, at the sizes that are timed."""

from typing import Any, NamedTuple

WINDOWS = 1024  # Batches are drawn from this many random windows.


class Case(NamedTuple):
    """One model, and how it is timed."""

    module: str
    arguments: dict[str, Any]
    shape: tuple[int, int, int]  # the shape of a batch of the model's input
    classes: int
    steps: int  # the steps in a timed block
    multiply_adds: int  # the arithmetic of the plain forward pass, for one window
    compiles: bool  # whether to try torch.compile, which skips PyTorch's recurrent layers
    frames: int = 0  # the labels in a window, if the model classifies each frame

    @property
    def inference_batch(self) -> int:
        """The small models get a larger batch, because on a training batch only the call itself would be timed."""
        return 1024 if self.module in ("P1DCNN", "MLP") else self.shape[0]

    @property
    def inference_steps(self) -> int:
        return 20 if self.module == "P1DCNN" else self.steps


CASES = {
    "P-1D-CNN": Case(
        module="P1DCNN",
        arguments={"dropout": 0.5},
        shape=(32, 512, 1),
        classes=3,
        steps=200,
        multiply_adds=170 * 5 * 24 + 84 * 72 * 16 + 41 * 48 * 8 + 328 * 20,
        compiles=True,
    ),
    "LSTM": Case(
        module="LSTMClassifier",
        arguments={},
        shape=(64, 4096, 1),
        classes=3,
        steps=5,
        multiply_adds=2048 * 82 * 320,
        compiles=False,
    ),
    "GRU": Case(
        module="GRUClassifier",
        arguments={},
        shape=(250, 80, 1),
        classes=3,
        steps=5,
        multiply_adds=80 * (101 * 300 + 100 * 100 + 200 * 300),
        compiles=False,
    ),
    "MLP": Case(
        module="MLP",
        arguments={},
        shape=(32, 5, 21),
        classes=2,
        steps=2000,
        multiply_adds=105 * 64 + 64 * 64 + 64 * 2,
        compiles=True,
    ),
    "autoencoder": Case(
        module="SDCAE",
        arguments={},
        shape=(32, 256, 23),
        classes=2,
        steps=3,
        multiply_adds=6 * (2 * 6144 * 32 + 2 * 1536 * 1024 + 2 * 384 * 2048 + 2 * 96 * 4096),
        compiles=True,
    ),
    "U-Net": Case(
        module="UNet",
        arguments={},
        shape=(16, 2048, 18),
        classes=2,
        steps=10,
        multiply_adds=18 * 16 * (512 * 12 + 256 * 6 * 16 + 128 * 4 * 32)
        + 5 * (128 * 32 * 256 + 32 * 64 * 416 + 8 * 128 * 192),
        compiles=True,
        frames=32,
    ),
}

_BLOCKS_END = "        return norm(x, train, bias=bias)\n"
_WITH_DROPOUT = "        x = norm(x, train, bias=bias)\n        return {} if train else x\n"
# Each is a model, and a replacement in a copy of its file.
EDITS = {
    "LSTM with softsign for tanh": ("LSTM", "jnp.tanh(", "nn.soft_sign("),
    "P-1D-CNN with ops.dropout in each block": (
        "P-1D-CNN",
        _BLOCKS_END,
        _WITH_DROPOUT.format('ops.dropout(self.make_rng("dropout"), x, 0.1)'),
    ),
    "P-1D-CNN with nn.Dropout in each block": (
        "P-1D-CNN",
        _BLOCKS_END,
        _WITH_DROPOUT.format("nn.Dropout(0.1, deterministic=False)(x)"),
    ),
}
