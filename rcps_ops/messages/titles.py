"""How logs and commands name a threshold. Its key on the wire is not meant for people."""

from rcps_ops.messages import ThresholdUpdate, model_key


def title(key: str, name: str | None = None, segment: str | None = None) -> str:
    """Name a threshold of the model version `key`.

    >>> title("fraud@2"), title("fraud@2", "block", "de")
    ('fraud@2', "fraud@2 block (segment 'de')")
    """
    named = key if name is None else f"{key} {name}"
    return named if segment is None else f"{named} (segment {segment!r})"


def title_of(update: ThresholdUpdate) -> str:
    return title(model_key(update.model, update.model_version), update.name, update.segment)
