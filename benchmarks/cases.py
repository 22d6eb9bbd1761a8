"""The five models at the sizes that are timed."""

from typing import Any, NamedTuple


class Case(NamedTuple):
    module: str
    arguments: dict[str, Any]
    shape: tuple[int, int, int]  # of a batch of the model's input
    classes: int
    steps: int  # in a timed block
    multiply_adds: int  # in the plain forward pass of one window
    compiles: bool  # torch.compile does not enter PyTorch's recurrent layers

    @property
    def inference_batch(self) -> int:
        """On a training batch of the small models, the cost of the call is all that would be timed."""
        return 1024 if self.module in ("P1DCNN", "MLP") else self.shape[0]

    @property
    def inference_steps(self) -> int:
        return 20 if self.module == "P1DCNN" else self.steps


CASES = {
    "P-1D-CNN": Case(
        "P1DCNN", {"dropout": 0.5}, (32, 512, 1), 3, 200, 170 * 5 * 24 + 84 * 72 * 16 + 41 * 48 * 8 + 328 * 20, True
    ),
    "LSTM": Case("LSTMClassifier", {}, (64, 4096, 1), 3, 5, 2048 * 82 * 320, False),
    "GRU": Case("GRUClassifier", {}, (250, 80, 1), 3, 5, 80 * (101 * 300 + 100 * 100 + 200 * 300), False),
    "MLP": Case("MLP", {}, (32, 5, 21), 2, 2000, 105 * 64 + 64 * 64 + 64 * 2, True),
    "autoencoder": Case(
        "SDCAE", {}, (32, 256, 23), 2, 3, 6 * (2 * 6144 * 32 + 2 * 1536 * 1024 + 2 * 384 * 2048 + 2 * 96 * 4096), True
    ),
}
WINDOWS = 1024  # that batches are drawn from
