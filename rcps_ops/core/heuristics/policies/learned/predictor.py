"""A user's own `torch.nn.Module`, run so that nothing it does can stop the stream."""

import logging
import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from rcps_ops._util.arrays import Floats
from rcps_ops._util.plugins import load_object
from rcps_ops.core.heuristics.policies.cocob import Cocob
from rcps_ops.errors import ConfigError, import_extra

if TYPE_CHECKING:
    from torch import Tensor

_LARGEST_SHIFT = 16.0
_STEPS = 16
_GENERATOR_LOCK = threading.RLock()  # a flow's workers are threads, and share torch's generator

logger = logging.getLogger(__name__)


class Predictor:
    """The module maps features, shaped (events, length), to a shift of each miss's log-odds."""

    def __init__(self, path: str) -> None:
        self._torch = import_extra("torch", "torch")
        self._path = path
        self._optimisers: dict[str, Cocob] = {}
        self._rounds = 0
        self._has_warned = False
        self._module = self._build()

    def _build(self) -> Any:
        with self._own_randomness():
            module_class = load_object(self._path, subclass_of=self._torch.nn.Module)
            self._torch.default_generator.manual_seed(0)  # the import may have drawn from it
            try:
                return module_class()
            except Exception as error:
                raise ConfigError(
                    f"predictor {self._path!r} cannot be built with no arguments: {error!r}"
                ) from error

    @contextmanager
    def _own_randomness(self) -> Iterator[None]:
        torch = self._torch
        with _GENERATOR_LOCK, torch.random.fork_rng(devices=[]), torch.inference_mode(False):
            torch.default_generator.manual_seed(self._rounds)
            yield

    @contextmanager
    def _guarded(self, length: int) -> Iterator[None]:
        try:
            with self._own_randomness():
                yield
        except Exception as error:  # the user's code
            if not self._has_warned:
                logger.warning(
                    "predictor %s failed on features of length %d (%r). Wherever it fails, the "
                    "scores alone are used: that may cost labels, and thresholds stay safe.",
                    *(self._path, length, error),
                )
            self._has_warned = True

    def _batches(self, features: list[Floats]) -> Iterator[tuple[list[int], Floats]]:
        """One batch for each length, so that an odd event spoils none of the others."""
        by_length = defaultdict(list)
        for row, vector in enumerate(features):
            if len(vector):
                by_length[len(vector)].append(row)
        for rows in by_length.values():
            yield rows, np.array([features[row] for row in rows], np.float32)

    def _forward(self, batch: Floats) -> "Tensor":
        shifts: Tensor = self._module(self._torch.tensor(batch))
        return shifts.reshape(len(batch)).double()

    def shifts(self, features: list[Floats]) -> Floats:
        """0 for an event that has no features, or for which the module gives no number."""
        shifts = np.zeros(len(features))
        for rows, batch in self._batches(features):
            with self._guarded(batch.shape[1]), self._torch.no_grad():
                self._module.eval()
                found = self._forward(batch).numpy(force=True)
                shifts[rows] = np.where(np.isfinite(found), found, 0)
                if not np.isfinite(found).all():
                    raise FloatingPointError("its output is not finite")
        return np.clip(shifts, -_LARGEST_SHIFT, _LARGEST_SHIFT)

    def train(
        self, features: list[Floats], odds: Floats, raw_losses: Floats, shares: Floats
    ) -> None:
        """Learn what to add to the log-odds `odds` to predict these misses."""
        torch = self._torch
        self._rounds += 1
        # Only the commonest length: a few strays would otherwise get as many steps as the rest.
        for rows, batch in sorted(self._batches(features), key=lambda b: len(b[0]))[-1:]:
            with self._guarded(batch.shape[1]), torch.enable_grad():
                self._module.train()
                offsets, targets, weights = (
                    torch.tensor(a[rows]) for a in (odds, raw_losses, shares)
                )
                for _ in range(_STEPS):
                    self._module.zero_grad()
                    loss = torch.nn.functional.binary_cross_entropy_with_logits(
                        offsets + self._forward(batch), targets, weights, reduction="sum"
                    )
                    if not loss.requires_grad:
                        break
                    loss.backward()
                    self._step()

    def _step(self) -> None:
        for name, parameter in self._module.named_parameters():
            if parameter.grad is None:
                continue
            if name not in self._optimisers:
                self._optimisers[name] = Cocob(_plain(parameter).ravel())
            optimiser = self._optimisers[name]
            optimiser.step(_plain(parameter.grad.to_dense()).ravel())
            parameter.data.copy_(self._torch.from_numpy(optimiser.weights).view(parameter.shape))

    def snapshot(self) -> dict[str, Any]:
        tensors = {}
        with self._guarded(0):
            tensors = {
                name: _plain(value)
                for name, value in self._module.state_dict().items()
                if self._torch.is_tensor(value) and not self._torch.nn.parameter.is_lazy(value)
            }
        return {
            "path": self._path,
            "rounds": self._rounds,
            "tensors": tensors,
            "optimisers": {name: each.state.copy() for name, each in self._optimisers.items()},
        }

    def restore(self, state: dict[str, Any]) -> bool:
        """Take up a snapshot if it fits this module, and say whether it did."""
        if state.get("path") != self._path:
            return False
        try:
            self._load(state["tensors"])
        except Exception:  # whatever the user's changed module makes of the old weights
            logger.warning("predictor %s has changed, so it learns from the start", self._path)
            self._module = self._build()
            return False
        self._rounds = state["rounds"]
        for name, saved in state["optimisers"].items():
            self._optimisers[name] = Cocob(saved[0])
            self._optimisers[name].state = saved.copy()
        return True

    def _load(self, tensors: dict[str, Floats]) -> None:
        torch = self._torch
        current = self._module.state_dict()
        saved = {name: torch.tensor(array) for name, array in tensors.items()}
        unsaved = {
            name: value
            for name, value in current.items()
            if not torch.is_tensor(value) or torch.nn.parameter.is_lazy(value)
        }
        with self._own_randomness():
            self._module.load_state_dict(unsaved | saved)


def _plain(tensor: "Tensor") -> Floats:
    return tensor.detach().double().numpy(force=True).copy()
