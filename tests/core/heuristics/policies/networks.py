"""Users' predictors, good and bad. Each takes two features, and gets torch when it is built."""

from rcps_ops.errors import import_extra


def __getattr__(name):
    # Made on demand, so that this file can be collected without torch.
    if not name[0].isupper():
        raise AttributeError(name)
    torch = import_extra("torch", "torch")
    nn = torch.nn

    def module(layers, finish=lambda self, output: output):
        class Network(nn.Sequential):
            def __init__(self):
                super().__init__(*layers())

            def forward(self, features):
                return finish(self, super().forward(features))

        return Network

    def linear():
        return [nn.Linear(2, 1)]

    def explode(self, output):
        self[0].weight.data *= -1000
        return output.detach()

    return {
        "Linear": module(linear),
        "Random": module(
            lambda: [nn.Linear(2, 8), nn.BatchNorm1d(8), nn.Dropout(0.1), nn.Linear(8, 1)]
        ),
        "Lazy": module(lambda: [nn.LazyLinear(1)]),
        "Fixed": module(list, lambda self, features: -6 * features[:, 0]),
        "Raises": module(linear, lambda self, output: 1 / 0),
        "GivesNan": module(linear, lambda self, output: output * torch.nan),
        "GivesText": module(linear, lambda self, output: "yes"),
        "WrongShape": module(lambda: [nn.Linear(2, 3)]),
        "Diverges": module(linear, explode),
        "Misleads": module(list, lambda self, features: 1e30 * features[:, 0]),
        "NeedsArguments": nn.Linear,
    }[name]
