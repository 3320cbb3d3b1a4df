"""The two networks that the examples tune."""

import math
from collections.abc import Callable
from typing import Any

from torch import nn

CLASSES = 10
Network = Callable[[dict[str, Any], tuple[int, ...]], nn.Module]
"""Builds a model from a configuration and an image's (channels, height, width)."""


def cnn(config: dict[str, Any], shape: tuple[int, ...]) -> nn.Module:
    """For each of `config["filters"]`, two convolutions and a max-pool; then a linear layer."""
    channels, height, width = shape
    model = nn.Sequential()
    for filters in config["filters"]:
        for inputs in (channels, filters):
            convolution = nn.Conv2d(inputs, filters, 3, padding=1)
            # With no normalisation, torch's default weights leave the signal to fade with depth.
            nn.init.kaiming_normal_(convolution.weight)
            model.extend([convolution, nn.ReLU()])
        model.append(nn.MaxPool2d(2))
        channels, height, width = filters, height // 2, width // 2
    return model.extend([nn.Flatten(), nn.Linear(channels * height * width, CLASSES)])


def mlp(config: dict[str, Any], shape: tuple[int, ...]) -> nn.Module:
    """For each of `config["units"]`, a hidden layer with dropout; then a linear layer."""
    inputs = math.prod(shape)
    model = nn.Sequential(nn.Flatten())
    for units in config["units"]:
        model.extend([nn.Linear(inputs, units), nn.ReLU(), nn.Dropout(config["dropout"])])
        inputs = units
    return model.append(nn.Linear(inputs, CLASSES))
