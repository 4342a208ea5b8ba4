"""Write the test vectors: `python schemas/make_vectors.py > schemas/decision-vectors.json`.

A reasoned vector has its decision written out here, with the arithmetic behind it. The random
ones take theirs from `apply`.
"""

import json
import random

from rcps_ops.core.risks import make_risk, rules
from rcps_ops.serving import Interval, PredictionSet, ServedThreshold

REFUSED = {"refused": True}
RAPS = {"sets": "raps", "raps_penalty": 0.25, "raps_free_classes": 1}

# The risk and its options, for each rule and for each scale that the rule can be on.
RISKS = {
    "above": ("false_positive", {}),
    "above logit": ("false_positive", {"logits": True}),
    "at least": ("false_negative", {}),
    "at least logit": ("false_negative", {"logits": True}),
    "each": ("miscoverage", {"sets": "threshold"}),
    "each softmax": ("miscoverage", {"sets": "threshold", "logits": True}),
    "labels": ("missed_labels", {}),
    "labels logit": ("missed_labels", {"logits": True}),
    "mass": ("miscoverage", {}),
    "mass softmax": ("miscoverage", {"logits": True}),
    "answer": ("selective_error", {}),
    "answer softmax": ("selective_error", {"logits": True}),
    "interval": ("interval_miscoverage", {}),
    "raps": ("miscoverage", RAPS),
    "raps softmax": ("miscoverage", {**RAPS, "logits": True}),
    "raps small": ("miscoverage", {**RAPS, "raps_penalty": 1e-5, "raps_free_classes": 0}),
    "below": ("false_positive", {"lower_is_positive": True}),
    "at most": ("false_negative", {"lower_is_positive": True}),
    "above range": ("false_positive", {"score_range": [0, 99]}),
    "at most range": ("false_negative", {"score_range": [-4, 4], "lower_is_positive": True}),
}


def flag(value):
    return {"flag": value}


def members(*classes, everything=False):
    return {"set": list(classes), "everything": everything}


def answer(value):
    return {"answer": value}


def between(lower, upper):
    return {"lower": lower, "upper": upper}


PETS = {"cat": 0.5, "dog": 0.25}

# fmt: off
REASONED = [
    ("above", 0.5, 0.5, flag(False), "A tie is not above."),
    ("above", 0.5, 0.5000000000000001, flag(True), "The next double is above."),
    ("above", 0.1, 0.10000000149011612, flag(True), "0.1 as a float32 exceeds the double 0.1."),
    ("above", 1, 1, flag(False), "The safe end flags nothing, not even 1."),
    ("above", 1, 1.5, REFUSED, "No probability, and it would be flagged at the safe end."),
    ("above", 0.5, 1.000005, flag(True), "Within 1.1e-4 of the range, a score is clipped."),
    ("above", 1, 1.0001, flag(False), "It is clipped to 1, which the safe end does not flag."),
    ("above", 0.5, 1.0002, REFUSED, "Too far out to be rounding."),
    ("at least", 0, -0.0001, flag(True), "It is clipped to 0, which the safe end flags."),
    ("each", 0, [1.00005, -0.00005], members(0, 1, everything=True), "Clipped to 1 and 0."),
    ("answer", 1, [0, 1.00005], answer(None), "Clipped to 1, so the safe end abstains."),
    ("answer", 0.5, [1, 1.00005], answer(0), "Clipping comes first, and makes this a tie."),
    ("answer", 0.75, -0.00005, answer(0), "Clipped to 0, so class 0 has 1."),
    ("answer", 0.75, [0.875], answer(1), "A list of one score is a binary model's score."),
    ("answer", 0.75, {"cat": 0.875}, answer("cat"), "One score by name is the top class's."),
    ("above logit", 1, 1.00005, flag(True), "Logits are never clipped."),
    ("above logit", 0, 0, flag(False), "A tie is not above."),
    ("above logit", 0, 1.5, flag(True), "Logits may exceed 1."),
    ("above logit", 1e200, 1e90, flag(False), "The safe end is beyond the largest input."),
    ("above logit", 1e200, 1e201, REFUSED, "Beyond the largest input, which is 1e90."),
    ("at least", 0.5, 0.5, flag(True), "A tie is flagged."),
    ("at least", 0.5, 0.49999999999999994, flag(False), "The double before passes."),
    ("at least", 0, 0, flag(True), "The safe end flags everything, even 0."),
    ("at least", 0, -0.5, REFUSED, "No probability, and it would pass at the safe end."),
    ("at least logit", 0, -0.5, flag(False), "Logits may be negative."),
    ("each", 0.25, [0.5, 0.25, 0.125, 0.125], members(0, 1), "A tie is in."),
    ("each", 0.75, [0.5, 0.5], members(), "A set may be empty."),
    ("each", 0.5, PETS, members("cat"), "A tie is in, and names come back as names."),
    ("each", 0.125, PETS, members("cat", "dog"), "All that are listed is not everything."),
    ("each", 0, PETS, members("cat", "dog", everything=True), "Unlisted classes are in too."),
    ("each", 0.25, [2, -1], REFUSED, "Logits, where probabilities were calibrated."),
    ("each softmax", 0.25, [3, 3, 3, 3], members(0, 1, 2, 3), "Each has exactly 1/4."),
    ("each softmax", 0.5, [1000, 1000, 0], members(0, 1), "Subtract the highest: 1/2, 1/2, 0."),
    ("labels", 0.5, [0.5, 1, 0, 0.75], members(0, 1, 3), "A tie is in. The sum is free."),
    ("labels logit", 0, [0, -2, 3], members(0, 2), "On logits, 0 is not the safe end."),
    ("labels logit", -1e200, [-9], members(0, everything=True), "The safe end on logits."),
    ("mass", 0.75, [0.125, 0.5, 0.25, 0.125], members(1, 2), "0.75 lies above each 0.125: out."),
    ("mass", 0.625, [0.25, 0.5, 0.25], members(0, 1, 2), "Only 0.5 lies above either 0.25."),
    ("mass", 0.5, [0.25, 0.5, 0.25], members(1), "Equal scores leave together."),
    ("mass", 0.9, [0.1, 0.2, 0.7], members(0, 1, 2), "0.7 + 0.2 is 0.8999999999999999."),
    ("mass", 0.9, [0.2, 0.1, 0.3, 0.4], members(0, 1, 2, 3),
     "From the highest down, 0.4 + 0.3 + 0.2 is 0.8999999999999999. In list order it is 0.9."),
    ("mass", 0, [0.75, 0.25], members(), "Nothing lies above the top class, but 0 < 0 fails."),
    ("mass", 1, [1, 0], members(0, 1, everything=True), "1 < 1 fails, but this is the safe end."),
    ("mass", 0.875, PETS, members("cat", "dog"), "Unlisted classes are out below the safe end."),
    ("mass softmax", 0.5, [7, 7, -2000], members(0, 1), "The masses above are 0, 0 and 1."),
    ("mass softmax", 0.125, [1, 1, 1, 1], members(0, 1, 2, 3), "Nothing lies above any."),
    ("raps", 0.75, [0.25, 0.5, 0.125], members(1), "The second has 0.5 + 0.25 * 1: a tie is out."),
    ("raps", 1.25, [0.25, 0.5, 0.125], members(0, 1), "The third has 0.75 + 0.25 * 2: a tie."),
    ("raps", 0.875, [0.25, 0.5, 0.25], members(0, 1, 2), "Equal scores share the rank 2."),
    ("raps", 1, [1, 0], members(0), "1 is not the safe end here: the second has 1 + 0.25."),
    ("raps", 0, [0.75, 0.25], members(), "The top class has 0, but 0 < 0 fails."),
    ("raps", 1e200, PETS, members("cat", "dog", everything=True), "The safe end."),
    ("raps softmax", 1.5, [7, 7, -2000], members(0, 1), "The third has rank 3, so 1 + 0.25 * 2."),
    ("raps small", 1e-5, [1, 0], members(), "The penalty is written 1e-05, and no class is free."),
    ("answer", 0.5, [0.25, 0.5, 0.25], answer(None), "A tie abstains."),
    ("answer", 0.25, [0.25, 0.375, 0.375], answer(1), "The first of the highest is the answer."),
    ("answer", 0.25, {"dog": 0.5, "cat": 0.5}, answer("dog"), "First as listed, not by name."),
    ("answer", 0.75, 0.25, answer(None), "One score s is [1 - s, s], and 0.75 is a tie."),
    ("answer", 0.75, 0.125, answer(0), "Class 0 has 0.875."),
    ("answer", 0.25, 0.5, answer(0), "Both classes have 0.5, and class 0 is first."),
    ("answer", 1, [0, 1], answer(None), "The safe end always abstains."),
    ("answer", 1, 1.5, REFUSED, "No probability, and it would be answered at the safe end."),
    ("answer softmax", 0.5, [4, 4], answer(None), "Each has exactly 1/2: a tie."),
    ("answer softmax", 0.75, -2, answer(0), "One logit s is [0, s]. Class 0 has 0.88."),
    ("interval", 1, {"prediction": 10}, between(9, 11), "The scale is 1 unless given."),
    ("interval", 1, {"prediction": 10, "scale": 0.5}, between(9.5, 10.5), "10 - 0.5, 10 + 0.5."),
    ("interval", 1, {"lower": 2, "upper": 8}, between(2, 8), "1 gives the quantiles back."),
    ("interval", 1.5, {"lower": 2, "upper": 8}, between(0.5, 9.5), "Centre 5 and scale 3."),
    ("interval", 0, {"prediction": 3}, between(3, 3), "Both ends belong to it, so it holds 3."),
    ("interval", 1e200, {"prediction": 3}, between(-1e200, 1e200), "The safe end."),
    ("interval", 1e200, {"prediction": 3, "scale": 0}, REFUSED, "No threshold would widen it."),
    ("interval", 1, {"lower": 8, "upper": 2}, REFUSED, "The quantiles have crossed."),
    ("below", 0.5, 0.5, flag(False), "A tie is not below."),
    ("below", 0.5, 0.49999999999999994, flag(True), "The double before is below."),
    ("below", 0, -0.0001, flag(False), "It is clipped to 0, which the safe end does not flag."),
    ("at most", 0.5, 0.5, flag(True), "A tie is flagged."),
    ("at most", 0.5, 0.5000000000000001, flag(False), "The next double passes."),
    ("at most", 1, 1.0001, flag(True), "It is clipped to 1, which the safe end flags."),
    ("at most", 1, 1.5, REFUSED, "No probability, and it would pass at the safe end."),
    ("above range", 49.5, 50, flag(True), "The threshold is in the units of the scores."),
    ("above range", 99, 120, flag(True), "A score beyond score_range is compared as it is."),
    ("at most range", 1e200, 1e90, flag(True), "The safe end flags scores beyond the range too."),
]
# fmt: on


def message(risk, threshold):
    nearest = abs(risk.thresholds - threshold).argmin()
    return {
        "schema_version": 1,
        "model": "example",
        "generation": 1,
        "status": "warming_up" if nearest == risk.safe_index else "certified",
        "threshold": float(threshold),
        "rule": risk.rule,
        "logits": risk.logits,
        "beta": float(risk.betas[nearest]),
        "risk": risk.name,
        "target_risk": risk.target,
        "confidence": 0.95,
        "events": 1000,
        "labels": 100,
        "emitted_at": "2026-01-01T00:00:00Z",
    }


def decide(update, event):
    """What `apply` says of an event, in the form of a vector's `expected`."""
    scores = next((event[key] for key in ("score", "scores", "prediction") if key in event), None)
    others = {key: event[key] for key in ("scale", "lower", "upper") if key in event}
    try:
        decision = ServedThreshold.model_validate(update).apply(scores, **others)
    except ValueError:
        return REFUSED
    if isinstance(decision, PredictionSet):
        classes = scores if isinstance(scores, dict) else range(len(scores))
        return members(*filter(set(decision).__contains__, classes), everything=decision.everything)
    if isinstance(decision, Interval):
        return between(*decision)
    return flag(decision) if isinstance(decision, bool) else answer(decision)


def as_event(risk, item):
    if risk.rule == rules.INTERVAL:
        return item
    return {"scores" if isinstance(item, list | dict) else "score": item}


def random_item(risk, logits, draw):
    if risk.rule == rules.INTERVAL:
        return {"prediction": round(100 * draw() - 50, 3), "scale": round(draw() + 0.1, 3)}
    weights = [round(8 * draw() - 4, 2) if logits else round(draw(), 2) for _ in range(5)]
    if risk.fields == ("score",):
        return weights[0]
    if not logits and risk.name != "missed_labels":
        weights = [round(weight / (sum(sorted(weights)[-3:]) + 0.5), 2) for weight in weights]
    return weights if draw() < 0.5 else dict(zip("edcba", weights, strict=True))


def vectors():
    risks = {kind: make_risk(name, 0.1, **options) for kind, (name, options) in RISKS.items()}
    for kind, threshold, item, expected, why in REASONED:
        update, event = message(risks[kind], threshold), as_event(risks[kind], item)
        yield {"why": why, "event": event, "expected": expected, "update": update}
    draw = random.Random(0).random
    for risk in risks.values():
        for _ in range(8):
            update = message(risk, risk.thresholds[int((0.25 + draw() / 2) * risk.safe_index)])
            event = as_event(risk, random_item(risk, risk.logits, draw))
            yield {"event": event, "expected": decide(update, event), "update": update}


def vectors_file():
    return "[\n" + ",\n".join(map(json.dumps, vectors())) + "\n]\n"


if __name__ == "__main__":
    print(vectors_file(), end="")
