"""Read labels in a team's own words, where several stand for one class and some for a skip."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from rcps_ops.core.inputs.classes import BinaryClasses
from rcps_ops.core.inputs.values import only_value
from rcps_ops.core.risks.base import Risk
from rcps_ops.io.datasets.class_names import ClassNames, spelling_key
from rcps_ops.io.datasets.label_sets import split_label
from rcps_ops.io.datasets.layout import Layout
from rcps_ops.io.tables import Table, cells

_SKIP = object()


def in_standard_words(
    table: Table, column: int, risk: Risk, layout: Layout, need_labels: bool
) -> tuple[Table, Layout]:
    """The table with one word for each class and without skips, and the layout that fits it."""
    synonyms: Mapping[str, str] = risk.synonyms
    if layout.positive and "," in layout.positive:
        positives = _positive_words(table, column, layout.positive, layout.classes)
        synonyms = dict.fromkeys(positives[1:], positives[0])
        layout = replace(layout, positive=positives[0])
        if synonyms and layout.classes:
            # As two classes, any label that is not listed is an error and not a negative.
            declared = ClassNames(layout.classes)
            both = BinaryClasses(
                layout.classes, [declared.find(each) or each for each in positives]
            )
            synonyms = both.synonyms
            _, positive = both.negative_and_positive or ("", "")
            layout = replace(layout, classes=list(both.names or ()), positive=positive)
    meanings = {**synonyms, **dict.fromkeys([*risk.skip_labels, *layout.skip_labels], _SKIP)}
    if not meanings:
        return table, layout
    known = ClassNames([*meanings, *(layout.classes or ())])

    def standard(value: Any) -> Any:
        return meanings.get(known.find(value) or "", value)

    def read(value: Any) -> Any:
        if risk.label_kind != "several_classes":
            return standard(only_value(value))
        entries = split_label(value, list(known.positions))
        if entries.dtype.kind not in "UO":
            return value
        names = list(map(standard, entries.tolist()))
        if names == entries.tolist():
            return value
        return _SKIP if _SKIP in names else json.dumps(list(dict.fromkeys(names)))

    labels = cells.each(table, column, read)
    skipped = [row for row, label in enumerate(labels) if label is _SKIP]
    if skipped and not (layout.drops_unlabelled or layout.drops_skips):
        reason = (
            "the label is a skip: label the row or, to leave such events out of the risk, set "
            'missing_labels = "exclude_skipped" (--missing-labels exclude_skipped)'
        )
        if need_labels:
            raise table.error(reason, skipped[0], column)
        labels = ["" if label is _SKIP else label for label in labels]
        skipped = []
    if len(skipped) == len(labels):
        raise table.error("every label is a skip", column=column)
    columns = list(table.columns)
    columns[column] = labels
    table = replace(table, columns=columns)
    if skipped:
        table = table.take([row for row, label in enumerate(labels) if label is not _SKIP])
    return table, layout


def _positive_words(
    table: Table, column: int, positive: str, classes: list[str] | None
) -> list[str]:
    """The labels that `--positive` lists. A comma may also be part of one label."""
    known = set(map(spelling_key, {*map(str, table.columns[column]), *(classes or ())}))
    if spelling_key(positive) in known:
        return [positive]
    words = [word.strip() for word in positive.split(",")]
    for word in words:
        if spelling_key(word) not in known:
            raise table.error(f"no label is {word!r}: check --positive", column=column)
    return words
