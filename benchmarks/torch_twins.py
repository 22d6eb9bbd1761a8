"""The papers' models and the U-Net in PyTorch, each able to take the weights of its Flax twin.

Two differ, because PyTorch's fused layers do: the LSTM has no peepholes, and the GRU applies its
reset gate after the recurrent product.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional


def _set(parameter: Any, value: Any) -> None:
    parameter.data.copy_(torch.tensor(np.array(value)))


def _load_dense(layer: nn.Module, params: dict[str, Any]) -> None:
    """Loads a dense or convolutional layer. Flax puts a kernel's extent first, and then inputs and outputs."""
    _set(layer.weight, np.moveaxis(params["kernel"], (-1, -2), (0, 1)))
    _set(layer.bias, params["bias"])


def _load_norm(layer: nn.Module, params: dict[str, Any], statistics: dict[str, Any]) -> None:
    values = (params["scale"], params["offset"], statistics["mean"], statistics["variance"])
    for target, value in zip((layer.weight, layer.bias, layer.running_mean, layer.running_var), values):
        _set(target, value)


def _load_recurrent(layer: nn.Module, params: dict[str, Any], order: tuple[int, ...], suffix: str = "") -> None:
    for name, ours in (("weight_ih", "kernel"), ("weight_hh", "recurrent_kernel"), ("bias_ih", "bias")):
        gates = np.split(params[ours], len(order), -1)
        _set(getattr(layer, f"{name}_l0{suffix}"), np.concatenate([gates[index] for index in order], -1).T)
    getattr(layer, f"bias_hh_l0{suffix}").data.zero_()


# PyTorch keeps the gates in another order. These are the positions that they have in our kernels.
_LSTM_GATES = (1, 2, 0, 3)
_GRU_GATES = (1, 0, 2)


class P1DCNN(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        sizes = ((1, 24, 5, 3), (24, 16, 3, 2), (16, 8, 3, 2))
        self.convolutions = nn.ModuleList(nn.Conv1d(*size) for size in sizes)
        self.norms = nn.ModuleList(nn.BatchNorm1d(size[1]) for size in sizes)
        self.head = nn.Sequential(nn.Flatten(), nn.Linear(328, 20), nn.ReLU(), nn.Dropout(0.5), nn.Linear(20, 3))

    def forward(self, x: Tensor) -> tuple[Tensor, None]:
        x = functional.layer_norm(x.transpose(1, 2), (512,), eps=1e-12)  # the z-score, as one kernel
        for convolution, norm in zip(self.convolutions, self.norms):
            x = functional.relu(norm(convolution(x)), inplace=True)
        return self.head(x), None

    def load(self, params: dict[str, Any], statistics: dict[str, Any]) -> None:
        for index, (convolution, norm) in enumerate(zip(self.convolutions, self.norms)):
            block = f"ConvBlock_{index}"
            _load_dense(convolution, params[block])
            _load_norm(norm, params[block]["norm"], statistics[block]["norm"])
        _load_dense(self.head[1], params["Dense_0"])
        _load_dense(self.head[4], params["Dense_1"])


class LSTMClassifier(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.lstm, self.head = nn.LSTM(2, 80), nn.Sequential(nn.Linear(80, 50), nn.Linear(50, 3))

    def forward(self, x: Tensor) -> tuple[Tensor, None]:
        return self.head(self.lstm(x.reshape(len(x), -1, 2).transpose(0, 1))[0].mean(0)), None

    def load(self, params: dict[str, Any], statistics: dict[str, Any]) -> None:
        _load_recurrent(self.lstm, params["LSTM_0"], _LSTM_GATES)
        for index, layer in enumerate(self.head):
            _load_dense(layer, params[f"Dense_{index}"])


class GRUClassifier(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first, self.between, self.second = nn.GRU(1, 100), nn.Linear(100, 100), nn.GRU(100, 100)
        self.head = nn.Linear(100, 3)

    def forward(self, x: Tensor) -> tuple[Tensor, None]:
        return self.head(self.second(self.between(self.first(x.transpose(0, 1))[0]))[1][0]), None

    def load(self, params: dict[str, Any], statistics: dict[str, Any]) -> None:
        second = params["GRU_1"]
        _load_recurrent(self.first, params["GRU_0"], _GRU_GATES)
        _load_recurrent(self.second, second, _GRU_GATES)
        _load_dense(self.between, {"kernel": second["projection_kernel"], "bias": second["projection_bias"]})
        _load_dense(self.head, params["Dense_0"])


class MLP(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(105, 64), nn.Sigmoid(), nn.Linear(64, 64), nn.Sigmoid(), nn.Linear(64, 2))

    def forward(self, x: Tensor) -> tuple[Tensor, None]:
        return self.layers(x.flatten(1)), None

    def load(self, params: dict[str, Any], statistics: dict[str, Any]) -> None:
        for index, layer in enumerate(self.layers[::2]):
            _load_dense(layer, params[f"Dense_{index}"])


class SDCAE(nn.Module):
    pools = ((2, 2), (2, 2), (2, 2), (2, 3))

    def __init__(self) -> None:
        super().__init__()
        widths = (1, 32, 32, 64, 64, 64, 32, 32, 1)
        self.convolutions = nn.ModuleList(nn.Conv2d(*widths[i : i + 2], (3, 2), padding=1) for i in range(8))
        self.norms = nn.ModuleList(nn.BatchNorm2d(width) for width in widths[1:5])
        self.lstm, self.head = nn.LSTM(64, 50, bidirectional=True), nn.Linear(100, 1)
        self.convolutions.to(memory_format=torch.channels_last)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        # Padding both sides and dropping the first column is "same" padding without a copy of the input.
        x = functional.pad(x, (0, 1))[:, None].contiguous(memory_format=torch.channels_last)
        for convolution, norm, pool in zip(self.convolutions, self.norms, self.pools):
            x = functional.max_pool2d(norm(functional.relu(convolution(x)[..., 1:])), pool)
        logits = self._classify(x)
        for convolution, pool in zip(self.convolutions[4:], reversed(self.pools)):
            x = convolution(functional.interpolate(x, scale_factor=pool))[..., 1:]
            x = functional.relu(x) if x.shape[1] > 1 else torch.sigmoid(x)
        return logits, x[:, 0, :, :23]

    @torch.compiler.disable
    def _classify(self, latent: Tensor) -> Tensor:
        sequence = functional.dropout(latent[..., 0].permute(2, 0, 1), 0.1, self.training)
        return functional.pad(self.head(self.lstm(sequence)[0].mean(0)), (1, 0))

    def load(self, params: dict[str, Any], statistics: dict[str, Any]) -> None:
        for index, convolution in enumerate(self.convolutions):
            _load_dense(convolution, params[f"Conv2D_{index}"])
        for index, norm in enumerate(self.norms):
            _load_norm(norm, params[f"NormPool_{index}"], statistics[f"NormPool_{index}"])
        _load_recurrent(self.lstm, params["LSTM_0"], _LSTM_GATES)
        _load_recurrent(self.lstm, params["LSTM_1"], _LSTM_GATES, "_reverse")
        _load_dense(self.head, params["Dense_0"])


class _ConvBlock(nn.Module):
    """It is a 2-D convolution on one row, because only those have PyTorch's fast channels-last form."""

    def __init__(self, features: int, new_features: int, taps: int = 5, stride: int = 1) -> None:
        super().__init__()
        self.convolution = nn.Conv2d(
            features, new_features, (1, taps), (1, stride), (0, (taps - stride) // 2), bias=False
        )
        self.norm = nn.BatchNorm2d(new_features)

    def forward(self, x: Tensor) -> Tensor:
        return functional.relu(self.norm(self.convolution(x)), inplace=True)

    def load(self, params: dict[str, Any], statistics: dict[str, Any]) -> None:
        _set(self.convolution.weight, params["kernel"].T[:, :, None])
        _load_norm(self.norm, params["norm"], statistics["norm"])


class UNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = nn.Sequential(_ConvBlock(1, 16, 12, 4), _ConvBlock(16, 16, 6, 2), _ConvBlock(16, 32, 4, 2))
        sizes = {"down_0a": (64, 32), "down_0b": (32, 32), "down_1a": (32, 64), "down_1b": (64, 64)}
        sizes |= {"bottom_a": (64, 128), "bottom_b": (128, 128)}
        sizes |= {"upsample_1": (128, 64), "up_1a": (128, 64), "up_1b": (64, 64)}
        sizes |= {"upsample_0": (64, 32), "up_0a": (64, 32), "up_0b": (32, 32)}
        self.blocks = nn.ModuleDict({name: _ConvBlock(*size) for name, size in sizes.items()})
        self.head = nn.Linear(32, 2)
        self.to(memory_format=torch.channels_last)

    def forward(self, x: Tensor) -> tuple[Tensor, None]:
        batch, samples, channels = x.shape
        x = x - x.mean(1, keepdim=True)
        present = (x.abs().amax(1) > 0.01)[..., None, None]
        x = torch.asinh(x / 30).transpose(1, 2).reshape(batch * channels, 1, 1, samples)
        x = self.encoder(x.contiguous(memory_format=torch.channels_last))
        x = x.permute(0, 2, 3, 1).reshape(batch, channels, -1, 32) * present
        x = torch.cat([x.sum(1) / present.sum(1).clamp(min=1), x.amax(1)], -1)[:, None].permute(0, 3, 1, 2)
        blocks = self.blocks
        skipped = []
        for level in range(2):
            skipped.append(blocks[f"down_{level}b"](blocks[f"down_{level}a"](x)))
            x = functional.max_pool2d(skipped[-1], (1, 4))
        x = blocks["bottom_b"](blocks["bottom_a"](x))
        for level in (1, 0):
            x = blocks[f"upsample_{level}"](functional.interpolate(x, scale_factor=(1, 4)))
            x = blocks[f"up_{level}b"](blocks[f"up_{level}a"](torch.cat([skipped[level], x], 1)))
        return self.head(x[:, :, 0].transpose(1, 2)).reshape(batch, 32, -1, 2).mean(2), None

    def load(self, params: dict[str, Any], statistics: dict[str, Any]) -> None:
        for index, block in enumerate(self.encoder):
            block.load(params["encoder"][f"ConvBlock_{index}"], statistics["encoder"][f"ConvBlock_{index}"])
        for name, block in self.blocks.items():
            block.load(params[name], statistics[name])
        _load_dense(self.head, params["head"])
