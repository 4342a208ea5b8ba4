"""The public calibrator: scores and labels in, label requests and thresholds out."""

import math
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from rcps_ops._util.arrays import Bools, Keys
from rcps_ops._util.locks import fork_safe_lock
from rcps_ops.core.library import arguments, storage
from rcps_ops.core.library.event_keys import keys_of, known_keys, possible_hashes
from rcps_ops.core.library.faults import FaultWatch
from rcps_ops.core.progress import Progress, Requests, ThresholdState
from rcps_ops.core.proof.control.controller import RiskController, ThresholdKey
from rcps_ops.core.proof.control.group import ControllerGroup
from rcps_ops.core.proof.control.restraint import Pin
from rcps_ops.core.reporting.summary import Band, band_of, progress_of
from rcps_ops.core.risks.base import Risk
from rcps_ops.core.settings import (
    DEFAULT_BUDGET,
    DriftResponse,
    MissingLabels,
    Mode,
    Reviewed,
    Settings,
    Status,
    check_number,
)
from rcps_ops.errors import ConfigError, StateError

# Any other attribute is a subclass's or the user's, and is pickled as it is.
_OWN_ATTRIBUTES = frozenset(
    ("_arguments", "_budget", "_faults", "_former_keys", "_group", "_lock", "_names", "_new_group")
)


class Calibrator(storage.RefusesOldPickles):
    """Finds the least conservative threshold that keeps a risk at its target, from few labels.

    In the mode `certify`, with probability `confidence`, no threshold that one generation ever
    certifies has a risk above the target, if events are independent draws. In the mode `track`,
    the losses served stay within the target plus an allowance, on any stream. Both hold however
    late, unordered or incomplete the labels are. Threads may share a calibrator.

    Args:
        risk: From `make_risk`. A mapping from names to risks gives a threshold for each, all from
            the same labels, and the confidence then holds for them together.
        confidence: 1 − α.
        budget: The share of events to ask about.
        policy: How events are chosen: `auto`, `all`, `uniform`, `pretrain` or `learned`.
        predictor: A torch module of yours for the policy `learned`, as `module:Class`.
        on_drift: In certify, what a drift alarm does: `recalibrate`, `alert` or `off`.
        max_pending: The number of open requests at which sampling pauses.
        remembered_ids: How many ids are kept, to ignore repeated events.
        seed: Seeds the choice of events to label.
        mode: `certify` or `track`.
        initial_threshold: The threshold that you use today, or one for each name. Tracking starts
            from it. Certify serves it, uncertified, until a certified one is as useful or the
            labels refute it. Without it, both start at the safe end.
        horizon: In track, a number of events over which the risk should stay within 1.2 times
            the target. A longer one gives a larger allowance and a steadier threshold.
        missing_labels: With `error`, a label that never comes counts as an error. With
            `exclude_skipped`, events answered with None are left out of the risk, and with
            `exclude`, expired ones too. The guarantee then covers answered events only. With
            `negative`, no label by the deadline means the negative class.
        segments: The segments that get thresholds of their own, or True for all that come.
        max_segments: The most segments that True admits.
        joint_confidence: Whether the confidence holds for all segments together.
        reviewed: Which events your team reviews anyway, besides those marked in `observe`:
            `flagged` for all that a served threshold flags, or `review` for those between an
            approving and a blocking threshold.
        corrections: Whether the latest label before a request's deadline stands, and not the
            first. The guarantee then uses a label only from that deadline on.
        max_weight: Makes every risk count events by their weights, such as dollars or views. A
            larger weight counts as this one.
        threshold_range: `[low, high]`, which no threshold passes, or a mapping from names to such.
        max_flagged_share: The largest share of recent events to flag, such as 0.1 or "10%", or a
            mapping from names to such.

    Raises:
        ConfigError: A setting is out of range.
        ArgumentTypeError: An argument is of the wrong kind.

    Examples:
        >>> from rcps_ops import make_risk
        >>> rng = np.random.default_rng(0)
        >>> calibrator = Calibrator(make_risk("false_positive", 0.1), budget=0.1)
        >>> for _ in range(20):
        ...     scores = rng.random(1000)
        ...     truth = rng.random(1000) < scores
        ...     requests = calibrator.observe(scores)
        ...     _ = calibrator.settle(requests.ids, truth[requests.rows])
        >>> calibrator.status, calibrator.rule, 0.5 < calibrator.threshold < 0.65
        ('certified', 'score > threshold', True)
    """

    def __init__(
        self,
        risk: Risk | Mapping[str, Risk],
        *,
        confidence: float = Settings.confidence,
        budget: float = DEFAULT_BUDGET,
        policy: str = Settings.policy,
        predictor: str | None = Settings.predictor,
        on_drift: DriftResponse = Settings.on_drift,
        max_pending: int = Settings.max_pending,
        remembered_ids: int = Settings.remembered_ids,
        seed: int | str = 0,
        mode: Mode = Settings.mode,
        initial_threshold: float | Mapping[str, float] | None = None,
        horizon: float | None = None,
        missing_labels: MissingLabels = Settings.missing_labels,
        segments: bool | Sequence[str] = Settings.segments,
        max_segments: int = Settings.max_segments,
        joint_confidence: bool = Settings.joint_confidence,
        reviewed: Reviewed | None = Settings.reviewed,
        corrections: bool = Settings.corrections,
        max_weight: float | None = Settings.max_weight,
        threshold_range: Sequence[float] | Mapping[str, Sequence[float]] | None = None,
        max_flagged_share: float | str | Mapping[str, float | str] | None = None,
    ) -> None:
        self._lock = fork_safe_lock()
        self.budget = budget
        settings = Settings(
            mode=mode,
            confidence=confidence,
            policy=policy,
            predictor=predictor,
            on_drift=on_drift,
            missing_labels=missing_labels,
            max_pending=max_pending,
            remembered_ids=remembered_ids,
            segments=arguments.listed_segments(segments),
            max_segments=max_segments,
            joint_confidence=joint_confidence,
            reviewed=reviewed,
            corrections=corrections,
            max_weight=max_weight,
        )
        thresholds = arguments.thresholds(
            risk, initial_threshold, threshold_range, max_flagged_share
        )
        self._names = list(thresholds)
        self._arguments = {
            **arguments.of_thresholds(thresholds),
            **asdict(settings),
            "budget": budget,
            "horizon": horizon,
            "seed": str(seed),
        }
        self._new_group = partial(
            ControllerGroup, thresholds, settings, budget, horizon, seed, is_checkpointed=False
        )
        self._group = self._new_group()
        self._former_keys: Keys = np.empty(0, np.uint64)
        self._faults = FaultWatch()

    def __repr__(self) -> str:
        with self._lock:
            parts = [_describe(each) for each in self._group if each.key.segment is None]
        return f"<Calibrator {'; '.join(parts)}>"

    @contextmanager
    def _changing(self) -> Iterator[ControllerGroup]:
        """Hold the lock for a change, and then warn of each fault that has appeared."""
        with self._lock:
            yield self._group
            messages = self._faults.new_faults(self._group)
        for message in messages:
            _warn(message, stacklevel=5)

    @property
    def _own(self) -> RiskController:
        if len(self._names) > 1:
            raise ConfigError(f"say which threshold, as in get(name={self._names[0]!r})")
        return next(iter(self._group))

    @property
    def budget(self) -> float:
        """The share of events to ask about. It may be changed at any time."""
        return self._budget

    @budget.setter
    def budget(self, share: float) -> None:
        self._budget = arguments.budget(share)

    @property
    def threshold(self) -> float:
        """The threshold to serve for all events, in the units of the model's scores."""
        with self._lock:
            return self._own.threshold

    @property
    def beta(self) -> float:
        """The threshold on a scale from 0, the least conservative, to 1, the safe end."""
        with self._lock:
            return self._own.beta

    @property
    def rule(self) -> str:
        """How to use the threshold, such as `score > threshold`."""
        with self._lock:
            return self._own.risk.rule

    @property
    def status(self) -> Status:
        """`warming_up`, `certified`, `drifted` (not yet certified again) or `tracking`."""
        with self._lock:
            return self._own.status

    @property
    def generation(self) -> int:
        """Rises whenever calibration starts afresh. The guarantee holds for each generation."""
        with self._lock:
            return self._own.generation

    @property
    def progress(self) -> Progress:
        """The counts and estimates behind the threshold."""
        with self._lock:
            return progress_of(self._group, self._own)

    @property
    def segments(self) -> list[str]:
        """The segments that have thresholds of their own, sorted."""
        with self._lock:
            return sorted(self._group.segments)

    def get(self, *, name: str | None = None, segment: str | None = None) -> ThresholdState | None:
        """Give a named or a segment's threshold.

        Args:
            name: One of the names given with `risk`.
            segment: Leave it out for the threshold over all events.

        Returns:
            None for a segment with no threshold of its own. The overall threshold gives no
            guarantee within a segment, so it never stands in for one.

        Raises:
            ConfigError: No threshold has this name.
        """
        key = self._key(name, segment)
        with self._lock:
            own = self._group.controllers.get(key)
            if own is None:
                return None
            progress = progress_of(self._group, own)
            return ThresholdState(
                *key, own.threshold, own.risk.rule, own.status, own.generation, progress
            )

    def _key(self, name: str | None, segment: str | None) -> ThresholdKey:
        if name not in self._names:
            raise ConfigError(f"no threshold has the name {name!r}: the names are {self._names}")
        return ThresholdKey(name, arguments.segment(segment))

    def band(self, segment: str | None = None) -> Band | None:
        """Compare two named thresholds that flag by one score, such as for recall and precision.

        Args:
            segment: Leave it out for the thresholds over all events.

        Returns:
            Their names as `approve` and `block`, the `review_share` of events between them, and a
            certified `common_threshold` that meets both risks if there is one. None without such
            a pair.
        """
        with self._lock:
            return band_of(self._group, arguments.segment(segment))

    def warm_start(
        self,
        scores: Any,
        labels: Any,
        *,
        segments: Any = None,
        weights: Any = None,
        sample_weight: Any = None,
    ) -> bool:
        """Start from a labelled sample, such as a validation set.

        In certify the rows are evidence, so they must be a random sample of the same traffic, on
        which the model was not trained. Call this before `observe`, which lets it use an exact
        test. In track the rows only set the first threshold and estimate.

        Args:
            scores: As for `observe`.
            labels: One for each row, by position.
            segments: Each row's segment.
            weights: With `max_weight`, each row's own weight.
            sample_weight: For how many events of the traffic each row stands, such as 10 for the
                negatives of a file that keeps one negative in ten.

        Returns:
            Whether the rows were taken. A generation takes one sample, and rows that have counted
            before never count again. Either refusal also gives a warning.

        Raises:
            InputError: A row is unusable, or the lengths differ. Nothing is taken.

        Examples:
            >>> from rcps_ops import make_risk
            >>> scores = np.random.default_rng(0).random(2000)
            >>> labels = np.random.default_rng(1).random(2000) < scores
            >>> calibrator = Calibrator(make_risk("recall", at_least=0.9))
            >>> calibrator.warm_start(scores, labels), calibrator.status
            (True, 'certified')
        """
        with self._changing() as group:
            risks = [each.risk for each in group if each.key.segment is None]
            sample, its_segments = arguments.sample(
                risks, group.settings, scores, labels, segments, weights, sample_weight
            )
            is_taken = group.warm_start(sample, its_segments)
        if not is_taken:
            _warn(
                "these rows were not taken: they have counted before, or this generation has had "
                "a warm start"
            )
        return is_taken

    def observe(
        self,
        scores: Any,
        ids: Any = None,
        *,
        features: Any = None,
        deadline: float = math.inf,
        max_requests: int | None = None,
        segments: Any = None,
        served_threshold: Any = None,
        weights: Any = None,
        reviewed: Any = None,
    ) -> Requests:
        """Count a batch of events, and say whose labels are wanted.

        Each column may be a list, or come from numpy, pandas, polars or torch. It is read by
        position.

        Args:
            scores: For each event a score, a row of scores or a mapping from class to score. For
                intervals, a prediction or `[prediction, scale]`.
            ids: Integers or text, where 7 and "7" are one id. A repeated id is ignored. Without
                ids, events are numbered from 0 on.
            features: A vector for each event, for a learned predictor.
            deadline: When these requests expire, on the clock that you give to `expire`.
            max_requests: After this many requests, the rest of the batch is skipped. Named
                thresholds and segments each get a part of it. It must not depend on the events.
            segments: Each event's segment, or None where it has none.
            served_threshold: The threshold with which the events were decided: one for
                all, one for each, or a mapping from names to either. The default is the
                calibrator's own at the time of this call.
            weights: With `max_weight`, each event's weight, from 0 up.
            reviewed: True for each event that will be labelled anyway. It is never requested and
                costs no budget. Give its label to `settle` like any other.

        Returns:
            The events to label. If `max_pending` requests are open, the rest of the batch is
            skipped, with a warning.

        Raises:
            InputError: A row is unusable, or the lengths differ. Nothing is taken.
        """
        settings = self._group.settings
        items = self._group.risk.convert_scores(scores)
        count = len(items)
        if ids is not None:
            ids = arguments.event_ids(ids)
            arguments.check_length("ids", ids, count)
        arguments.check_deadline(deadline, settings)
        with self._changing() as group:
            first = group.received
            skipped_before = sum(each.skipped for each in group)
            rows, probabilities = group.observe(
                items,
                None if ids is None else keys_of(ids, self._former_keys),
                settings.effective_budget(self._budget),
                features=arguments.column("features", features, count),
                segments=arguments.segments(segments, count, settings),
                served=arguments.served(served_threshold, count, self._names),
                weights=arguments.weights(weights, count, settings),
                reviewed=arguments.reviewed(reviewed, count),
                deadline=deadline,
                max_requests=max_requests,
            )
            has_skipped = sum(each.skipped for each in group) > skipped_before
            is_full = has_skipped and group.is_paused
            self._drop_former_keys(first)
        if is_full:
            _warn(
                f"events were skipped, as {settings.max_pending} requests are open: "
                "settle or expire them, or raise max_pending"
            )
        if ids is None:
            wanted = (first + rows).tolist()
        elif isinstance(ids, np.ndarray):
            wanted = ids[rows].tolist()
        else:
            wanted = [ids[row] for row in rows.tolist()]
        return Requests(rows, wanted, probabilities)

    def _drop_former_keys(self, received_before: int) -> None:
        """Drop an older snapshot's keys once they are forgotten, as looking them up is slow."""
        group = self._group
        period = group.settings.remembered_ids
        if len(self._former_keys) and group.received // period > received_before // period:
            self._former_keys = np.intersect1d(self._former_keys, known_keys(group))

    def settle(self, ids: Any, labels: Any) -> Bools:
        """Take in labels, in any order.

        Args:
            ids: Of the labelled events.
            labels: One for each id, by position. None means that the annotator gave up.

        Returns:
            Which labels were awaited. The others are ignored, because a label that sampling did
            not choose would bias the risk. A label still counts after its request has expired,
            unless `missing_labels` is `exclude` or `negative`. One that contradicts a final label
            is counted in `progress.contradictions`.

        Raises:
            InputError: An awaited label is unusable, or the lengths differ. Nothing is taken.
        """
        ids = arguments.event_ids(ids)
        labels = self._group.risk.convert_labels(labels)
        arguments.check_length("labels", labels, len(ids), "ids")
        with self._changing() as group:
            return group.settle(keys_of(ids, self._former_keys), labels).is_awaited

    def expire(self, now: float) -> int:
        """Close the requests whose deadline has passed, and end the pins whose time is up.

        Args:
            now: On the clock of the deadlines.

        Returns:
            How many of those requests had had no answer.
        """
        check_number("now", now, "time.time()")
        with self._changing() as group:
            expired = group.expire(now)
            group.release_pins(now)
        return expired

    def pin(
        self,
        threshold: float,
        *,
        reason: str = "",
        until: float = math.inf,
        name: str | None = None,
        segment: str | None = None,
    ) -> None:
        """Serve this threshold until it is released. Measuring and calibration go on.

        Nothing is promised for a pinned threshold, but the figures of the risk served stay true.

        Args:
            threshold: In the units of the model's scores. Limits still apply to it.
            reason: Why, for `progress.pin_reason`.
            until: When `expire` releases it, on the clock of the deadlines.
            name: One of the names given with `risk`.
            segment: Leave it out for the threshold over all events.

        Raises:
            ConfigError: There is no such threshold, or the value is outside `threshold_range`.
        """
        check_number("threshold", threshold, "0.5")
        check_number("until", until, "time.time() + 3600")
        self._set_pin(name, segment, Pin(float(threshold), str(reason), float(until)))

    def unpin(self, *, name: str | None = None, segment: str | None = None) -> None:
        """Release a pinned threshold.

        Args:
            name: One of the names given with `risk`.
            segment: Leave it out for the threshold over all events.

        Raises:
            ConfigError: There is no such threshold.
        """
        self._set_pin(name, segment, None)

    def _set_pin(self, name: str | None, segment: str | None, pin: Pin | None) -> None:
        key = self._key(name, segment)
        with self._lock:
            if key not in self._group.controllers:
                raise ConfigError(f"the segment {segment!r} has no threshold of its own")
            self._group.controllers[key].pin(pin)

    def reset(self) -> None:
        """Start a new generation of every threshold, with no evidence and its own α."""
        with self._changing() as group:
            group.reset()

    def snapshot(self) -> dict[str, Any]:
        """Copy the state.

        Returns:
            Numbers, text, lists, dicts and numpy arrays, which every later release can restore.
        """
        with self._lock:
            return self._group.snapshot() | {"former_keys": self._former_keys.copy()}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a snapshot.

        If the risk, target, confidence, grid, mode, `missing_labels` or `max_weight` has changed,
        the evidence is void, and the next generation starts. In track, a new target keeps the
        threshold and what the labels have taught.

        Args:
            state: From `snapshot`.

        Raises:
            StateError: This is no snapshot, or a later release made it. Nothing is changed.
        """
        storage.check_snapshot(state)
        group = self._new_group()
        try:
            group.restore(state)
            former_keys = state.get("former_keys")
            if former_keys is None:
                former_keys = possible_hashes(known_keys(group))
            former_keys = np.array(former_keys, np.uint64)
            for controller in group:  # Some damage shows only when the state is used.
                progress_of(group, controller)
        except ConfigError:
            raise
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise storage.not_a_snapshot(f"a part is missing or altered: {error!r}") from error
        with self._lock:
            self._group = group
            self._former_keys = former_keys

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the arguments and the state to a file, which every later release can load.

        Args:
            path: An existing file is replaced in one step, so a crash never leaves half of one.
        """
        # The lock covers the writing too, or an older state could replace a newer one.
        with self._lock:
            storage.write(Path(path), self._stored())

    @classmethod
    def load(cls, path: str | os.PathLike[str], **changes: Any) -> Self:
        """Make a calibrator from a file. No code is read from the file.

        Args:
            path: As given to `save`.
            **changes: Arguments of `Calibrator` to use in place of the saved ones, with the
                effects that `restore` describes. A custom `risk` or `predictor` must be given.

        Returns:
            A new calibrator, which goes on where the saved one stood.

        Raises:
            StateError: The file is damaged, `save` did not write it, or a later release did.
            FileNotFoundError: There is no such file.
        """
        stored = storage.read(Path(path), changes)
        calibrator = object.__new__(cls)
        calibrator.__setstate__(stored)
        return calibrator

    def _stored(self) -> dict[str, Any]:
        return {"arguments": self._arguments, "budget": self._budget, "snapshot": self.snapshot()}

    def __getstate__(self) -> dict[str, Any]:
        # Pickles and copies hold none of the inner objects, which change between releases.
        added = {name: value for name, value in vars(self).items() if name not in _OWN_ATTRIBUTES}
        with self._lock:
            return self._stored() | {"added_attributes": added}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "snapshot" not in state:
            raise StateError(storage.OLD_PICKLE)
        Calibrator.__init__(self, **state["arguments"])
        vars(self).update(state.get("added_attributes", {}))
        self.budget = state["budget"]
        self.restore(state["snapshot"])


def _describe(controller: RiskController) -> str:
    name = f"{controller.key.name}: " if controller.key.name else ""
    counts = controller.current.counts
    return (
        f"{name}{controller.risk!r}, threshold={controller.threshold:g}, {controller.status}, "
        f"labels={counts.labels + counts.warm_start_labels}"
    )


def _warn(message: str, stacklevel: int = 3) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=stacklevel)
