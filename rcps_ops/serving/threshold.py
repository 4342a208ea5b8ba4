"""A published threshold that can decide."""

import operator
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools, Items
from rcps_ops._util.containers import as_items, as_value, column_names
from rcps_ops.core.inputs import values as inputs
from rcps_ops.core.inputs.two_columns import only_scores, positive_scores, refuse_top_class
from rcps_ops.core.inputs.values import LARGEST_INPUT
from rcps_ops.core.risks import RISKS
from rcps_ops.core.risks.grids import ENDLESS
from rcps_ops.core.risks.rules import INTERVAL, RULES, Rule, find_rule
from rcps_ops.core.risks.selective import with_two_classes
from rcps_ops.errors import ArgumentTypeError, InputError, RcpsOpsError
from rcps_ops.messages import Number, ThresholdUpdate
from rcps_ops.serving import decisions, single_event
from rcps_ops.serving.decisions import Interval, PredictionSet

_FLAGS = {text: rule.compare for text, rule in RULES.items() if rule.decision == "flag"}
_FLOATS = (float, np.floating)
_PLAIN = (float, int)
_SMALLEST_SCALE = 1 / LARGEST_INPUT


class ServedThreshold(ThresholdUpdate):
    """A `ThresholdUpdate` that can decide, as `ThresholdSubscriber.get` returns it.

    Its methods take numbers, lists, numpy arrays, pandas and polars objects, and torch tensors.
    They convert and check scores as calibration does, and break ties in the same way.

    Examples:
        >>> update = ServedThreshold(
        ...     model="spam", generation=1, status="certified", threshold=0.6, beta=0.6,
        ...     rule="score > threshold", risk="false_positive", target_risk=0.1, confidence=0.95,
        ...     events=9000, labels=450, emitted_at="2026-01-01T00:00:00Z",
        ... )
        >>> update.apply(0.7)
        True
        >>> update.mask([[0.7, 0.2], [0.6, 0.9]]).tolist()
        [[True, False], [False, True]]
        >>> update.flags([[0.95, 0.05], [0.2, 0.8]], positive=1).tolist()
        [False, True]
    """

    status: str  # type: ignore[assignment]  # A newer release may have more statuses.
    threshold: Number

    @property
    def is_guaranteed(self) -> bool:
        """Whether the promise of the model's mode covers this threshold.

        It is false for an initial threshold, a fallback, and one that `held_by` says a pin or a
        limit holds. `status` cannot tell, since in track it is always `tracking`.
        """
        return not self.fallback and self.held_by is None

    def apply(
        self,
        scores: Any = None,
        *,
        scale: Any = None,
        lower: Any = None,
        upper: Any = None,
        batch: bool = False,
    ) -> Any:
        """Decide one event, or each event of a batch.

        A binary risk gives a flag for every number, also for both columns of `predict_proba`.
        Use `flags` to get one flag for each row.

        Args:
            scores: One event's score, class scores or prediction, or a batch of them.
            scale: For an interval, the size of error to expect. The default is 1.
            lower: For an interval, a low quantile. With `upper`, it replaces the prediction.
            upper: For an interval, a high quantile.
            batch: Whether a flat list holds a binary score for each event. Otherwise a rule
                for sets or answers takes it for the class scores of one event. Set it also if a
                list of `{"label", "score"}` holds the top class of each of several events.

        Returns:
            By the rule: a flag, a `PredictionSet`, an `Interval`, or an answer, which is the top
            class or None to abstain. A batch gives an array of flags, a list of sets or answers,
            or an `Interval` of two arrays.

        Raises:
            InputError: Calibration would refuse a score, such as NaN. Nothing is decided.
            ArgumentTypeError: An argument does not belong with this rule.
            RcpsOpsError: The rule is a custom one, which only your own code can apply.
        """
        text = self.rule
        threshold = self.threshold
        if text == INTERVAL:
            # One event's plain numbers are decided here, without the cost of numpy.
            centre = scores
            unit = 1.0 if scale is None else scale
            if isinstance(lower, float) and isinstance(upper, float):
                centre = (lower + upper) / 2
                unit = (upper - lower) / 2
            elif lower is not None or upper is not None:
                centre = None
            if isinstance(centre, np.floating) or isinstance(unit, np.floating):
                centre = as_value(centre)
                unit = as_value(unit)
            is_plain = isinstance(centre, _PLAIN) and isinstance(unit, _PLAIN)
            if (
                is_plain
                and abs(centre) <= LARGEST_INPUT
                and _SMALLEST_SCALE <= unit <= LARGEST_INPUT
            ):
                return Interval(centre - threshold * unit, centre + threshold * unit)
            return decisions.interval(threshold, scores, scale, lower, upper)
        if scale is not None or lower is not None or upper is not None:
            raise ArgumentTypeError(f"scale, lower and upper are for intervals, not for {text!r}")
        if isinstance(scores, _FLOATS) and text in _FLAGS:
            score = float(scores)
            if 0 <= score <= 1 or (abs(score) <= LARGEST_INPUT and not self._is_bounded()):
                return _FLAGS[text](score, threshold)
        rule = find_rule(text) or self._known_rule()
        if rule.decision == "flag":
            flags = self.mask(scores)
            return flags if flags.ndim else bool(flags)
        values = None if batch else single_event.plain_scores(scores, bounded=self._is_bounded())
        if values and len(values) > 1:
            return self._decide_one(rule, scores, values)
        items, is_batch = decisions.as_batch(scores, batch)
        decided = self._decide_rows(rule, items) if len(items) else []
        return decided if is_batch else decided[0]

    def flags(self, scores: Any, *, positive: int | str | None = None) -> Bools:
        """Give one flag for each event of a batch, for a binary risk.

        Args:
            scores: A score for each event, flat or as one column. Or two columns, one for each
                class, as `predict_proba` gives them. Or each event's scores by class.
            positive: With two classes, the positive one: its name if the scores have names, and
                otherwise its position. The threshold message does not say it.

        Returns:
            A flat array of booleans, which are true for the events to flag.

        Raises:
            InputError: Calibration would refuse a score, or `positive` is missing or wrong.
            ArgumentTypeError: The rule gives no flags.
        """
        if self.rule not in _FLAGS:
            raise ArgumentTypeError(f"the rule {self.rule!r} gives no flags: call apply")
        refuse_top_class(inputs.as_rows(scores))
        items = inputs.as_scores(as_items(scores))
        if RULES[self.rule].flags_low_scores:
            only_scores(items)
        column, names = decisions.find_positive(items, column_names(scores), positive)
        return self.mask(positive_scores(items, column, names, logits=self.logits))

    def mask(self, scores: Any) -> Bools:
        """Give flags, or membership of the set, for an image's pixels or for a large batch.

        Args:
            scores: Scores in any shape. Rules that rank classes take them along the last axis.

        Returns:
            An array of booleans in the shape of `scores`.

        Raises:
            InputError: Calibration would refuse a score, such as NaN.
            ArgumentTypeError: The rule gives an interval or an answer.
        """
        rule = None if self.rule == INTERVAL else self._known_rule()
        if rule is None or rule.decision == "answer":
            raise ArgumentTypeError(f"the rule {self.rule!r} gives no mask: call apply")
        values = decisions.as_floats(scores)
        if (rule.is_cumulative or rule.takes_logits) and values.shape[-1:] in ((), (0,)):
            raise InputError(f"expected a list of scores, not {inputs.shown(scores)}")
        checked = inputs.check_range(np.atleast_1d(values), bounded=self._is_bounded())
        return rule.decide(checked.reshape(values.shape), self.threshold)

    def _decide_one(self, rule: Rule, item: Any, values: list[float]) -> Any:
        names = list(item) if type(item) is dict else None
        if rule.decision == "answer":
            top = single_event.top_position(rule, values, self.threshold)
            return top if top is None or names is None else names[top]
        everything = self._is_safe_end(rule)
        if everything and rule.is_cumulative:
            return PredictionSet(names or range(len(values)), everything)
        kept = single_event.set_positions(rule, values, self.threshold)
        return PredictionSet([names[at] for at in kept] if names else kept, everything)

    def _decide_rows(self, rule: Rule, items: Items) -> list[Any]:
        converted = inputs.as_scores(items)
        if self.risk in RISKS and RISKS[self.risk].label_kind == "one_class":
            inputs.check_one_axis(converted)
        elif self.risk in RISKS:
            inputs.check_not_pairs(converted, logits=self.logits)
        if rule.decision == "answer":
            converted = with_two_classes(converted, logits=rule.takes_logits)
        rows, real = inputs.stack_rows(converted)
        rows = inputs.check_range(rows, bounded=self._is_bounded(), real=real)
        chosen = rule.decide(rows, self.threshold)
        if rule.decision == "answer":
            return [
                decisions.classes_at(item, [top])[0] if answers else None
                for item, top, answers in zip(items, rows.argmax(1).tolist(), chosen, strict=True)
            ]
        everything = self._is_safe_end(rule)
        return [
            PredictionSet(decisions.classes_at(item, row.nonzero()[0].tolist()), everything)
            for item, row in zip(items, chosen if real is None else chosen & real, strict=True)
        ]

    def _known_rule(self) -> Rule:
        rule = find_rule(self.rule)
        if rule is None:
            raise RcpsOpsError(
                f"{self.key}: cannot apply the rule {self.rule!r} of the risk {self.risk}. "
                "Apply `threshold` in your own code, or give the risk one of these rules: "
                + "; ".join([*RULES, INTERVAL])
            )
        return rule

    def _is_bounded(self) -> bool:
        """Whether calibration takes only scores in [0, 1]."""
        return self.risk in RISKS and not self.logits

    def _is_safe_end(self, rule: Rule) -> bool:
        if rule.compare is not operator.ge:
            return self.threshold == (ENDLESS if rule.penalty else 1.0)
        lowest = 0 if rule.takes_logits or self._is_bounded() else -LARGEST_INPUT
        return self.beta == 1 or self.threshold <= lowest
