"""The live, read-only page on the monitoring port."""

from collections.abc import Mapping
from http import HTTPStatus
from urllib.parse import parse_qsl

from rcps_ops.config import Config
from rcps_ops.dataflow.processor.report import ModelReport
from rcps_ops.service.monitoring.page.document import HEADERS, document
from rcps_ops.service.monitoring.page.model_list import model_list
from rcps_ops.service.monitoring.page.model_page import model_page, unknown_model
from rcps_ops.service.monitoring.page.views import group_by_model, view_of

__all__ = ["HEADERS", "render_page"]


def render_page(
    config: Config, reports: Mapping[str, ModelReport], problem: str | None, query: str, now: float
) -> tuple[HTTPStatus, bytes]:
    """The list of models, or the model that `query` names. `problem` is why /readyz fails."""
    parameters = dict(parse_qsl(query))
    models = group_by_model(reports.values())
    status = HTTPStatus.OK
    key = parameters.get("model")
    if key is None:
        views = [view_of(each, own, config, now) for each, own in models.items()]
        text = parameters.get("filter", "")
        number = parameters.get("page", "")
        content = model_list(views, config, text, number, now)
    elif key in models:
        view = view_of(key, models[key], config, now)
        content = model_page(view, parameters.get("period", ""), now)
    else:
        status = HTTPStatus.NOT_FOUND
        content = unknown_model(key)
    return status, document(key or "Models", content, problem, now)
