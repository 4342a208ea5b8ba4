"""A published threshold that can decide."""

import operator
from typing import Any

import numpy as np

from rcps_ops._util.arrays import Bools
from rcps_ops.core.risks import RISKS
from rcps_ops.core.risks.grids import LARGEST_INPUT
from rcps_ops.core.risks.inputs import check_range
from rcps_ops.core.risks.rules import INTERVAL, RULES, Rule
from rcps_ops.errors import RcpsOpsError
from rcps_ops.messages import Number, ThresholdUpdate
from rcps_ops.serving import decisions

_FLAGS = {text: rule.compare for text, rule in RULES.items() if rule.decision == "flag"}
_FLOATS = (float, np.floating)


class ServedThreshold(ThresholdUpdate):
    """A `ThresholdUpdate` with `apply`."""

    status: str  # type: ignore[assignment]  # a newer release may have more of them
    threshold: Number

    def apply(
        self,
        scores: Any = None,
        *,
        scale: Any = None,
        lower: Any = None,
        upper: Any = None,
        batch: bool = False,
    ) -> Any:
        """The flag, `PredictionSet`, answer or `Interval` for one item, or for each of a batch.

        An answer is the top class, or None to abstain. A flat list is one item's class scores
        unless `batch` says that it holds a binary score for each item. Scores that calibration
        would refuse, such as NaN, raise a `ValueError`.
        """
        if self.rule == INTERVAL:
            return decisions.interval(self.threshold, scores, scale, lower, upper)
        if scale is not None or lower is not None or upper is not None:
            raise TypeError(f"scale, lower and upper are for intervals, not for {self.rule!r}")
        if isinstance(scores, _FLOATS) and (compare := _FLAGS.get(self.rule)):
            score = float(scores)
            if 0 <= score <= 1 or (abs(score) <= LARGEST_INPUT and not self._is_bounded()):
                return compare(score, self.threshold)
        rule = self._known_rule()
        if rule.decision == "flag":
            flags = self.mask(scores)
            return flags if flags.ndim else bool(flags)
        items, is_batch = decisions.as_batch(scores, batch)
        decided = self._decide_rows(rule, items) if len(items) else []
        return decided if is_batch else decided[0]

    def mask(self, scores: Any) -> Bools:
        """Flags, or membership of the set, as booleans in the shape of `scores`.

        For pixels and large batches. Rules that rank classes take them along the last axis.
        """
        if self.rule == INTERVAL or (rule := self._known_rule()).decision == "answer":
            raise TypeError(f"the rule {self.rule!r} gives no mask: call apply")
        values = decisions.as_floats(scores)
        check_range(np.atleast_1d(values), bounded=self._is_bounded())
        return rule.decide(values, self.threshold)

    def _decide_rows(self, rule: Rule, items: Any) -> list[Any]:
        rows, real = decisions.stack(items, rule)
        check_range(rows, bounded=self._is_bounded(), real=real)
        chosen = rule.decide(rows, self.threshold)
        if rule.decision == "answer":
            return [
                decisions.classes_at(item, [top])[0] if answers else None
                for item, top, answers in zip(items, rows.argmax(1).tolist(), chosen, strict=True)
            ]
        everything = self._is_safe_end(rule)
        return [
            decisions.PredictionSet(
                decisions.classes_at(item, row.nonzero()[0].tolist()), everything
            )
            for item, row in zip(items, chosen if real is None else chosen & real, strict=True)
        ]

    def _known_rule(self) -> Rule:
        if self.rule not in RULES:
            raise RcpsOpsError(
                f"{self.key}: cannot apply the rule {self.rule!r} of the risk {self.risk}. "
                "Apply `threshold` in your own code, or give the risk one of these rules: "
                + "; ".join([*RULES, INTERVAL])
            )
        return RULES[self.rule]

    def _is_bounded(self) -> bool:
        """Whether calibration takes only scores in [0, 1]."""
        return self.risk in RISKS and not self.logits

    def _is_safe_end(self, rule: Rule) -> bool:
        if rule.compare is not operator.ge:
            return self.threshold == 1
        lowest = 0 if rule.takes_logits or self._is_bounded() else -LARGEST_INPUT
        return self.beta == 1 or self.threshold <= lowest
