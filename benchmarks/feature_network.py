"""The predictor with which `learned` is measured on four features."""

from torch import nn


class FeatureNetwork(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 1))
