"""Find a model's project, or make it."""

import hashlib

from rcps_ops.annotation.bridges.label_studio.api import Api
from rcps_ops.annotation.bridges.label_studio.form import StudioForm
from rcps_ops.annotation.label_parser import LabelParser
from rcps_ops.errors import ConfigError

_LONGEST_TITLE = 50


def find_or_create_project(
    api: Api, model: str, parser: LabelParser, number: int | None, *, labels_topic: str
) -> int:
    """The id of a project whose form fits. `number` is one that the user has chosen."""
    studio_form = StudioForm(parser)
    if number is None:
        # A later start finds the project by this tag, so it must never change.
        digest = hashlib.sha256(f"{labels_topic} {model}".encode()).hexdigest()[:12]
        tag = f"(rcps-ops {digest})"
        tagged = (
            project["id"]
            for project in api.projects()
            if tag in f"{project['title']} {project['description']}"
        )
        number = min(tagged, default=None) or _create(api, model, studio_form, tag)
    project = api.call("GET", f"/api/projects/{number}/")
    mismatch = studio_form.mismatch(project["label_config"])
    if mismatch:
        raise ConfigError(
            f"the form of Label Studio's project {number} does not fit the model {model!r}: "
            f"{mismatch}. This one does, under Settings > Labeling Interface:\n{studio_form.xml()}"
        )
    return number


def _create(api: Api, model: str, form: StudioForm, tag: str) -> int:
    name = "".join(filter(str.isprintable, model))[: _LONGEST_TITLE - len(tag) - 1]
    settings = {
        "title": f"{name} {tag}",
        "description": f"Keep this tag here or in the title: {tag}",
        "label_config": form.xml(),
        "show_collab_predictions": False,
        "skip_queue": "IGNORE_SKIPPED",  # a skip is final, and is sent as a null label at once
    }
    return int(api.call("POST", "/api/projects/", json=settings)["id"])
