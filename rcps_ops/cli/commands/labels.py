"""Carry open label requests to a spreadsheet, and the answers back."""

import sys
import time
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from rcps_ops.cli.model_option import add_config_and_models
from rcps_ops.errors import ConfigError, StateError

if TYPE_CHECKING:
    from rcps_ops.annotation.model_filter import ModelFilter
    from rcps_ops.config import Config

_ACTIONS = {
    "export": ("Write the open requests to a spreadsheet.", "a new .csv or .xlsx file"),
    "import": ("Publish the answers in its column `label`.", "that file, filled in"),
}

_HELP_ON_EXPORT = """\
The export never overwrites a file. In a workbook every exported cell is text.
In a CSV file, text that a spreadsheet could take for a formula, a number or a
date gets an apostrophe before it. Text over 32,000 characters is cut, and the
cell says so.

With --errors, a label counts as an error if it gives a loss at the threshold
with which its event was decided, or at the present one. At the safe end, the
export uses the threshold that the provisional labels point to. A reviewed event
has no request, so its row has no payload. The service may be running.
"""

_HELP_ON_IMPORT = """\
The import reads the columns request_id and label, and takes the rest from the
request in Kafka. It reads the formats of any data file; save an .ods or .xls
file as .xlsx or CSV. Write several classes as red|blue, and none as []. A cell
with n/a, -, ? or the like counts as blank, unless that names a class.
"""


def add_arguments(parser: ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    for name, (purpose, file) in _ACTIONS.items():
        action = actions.add_parser(
            name, help=purpose, description=purpose, formatter_class=RawDescriptionHelpFormatter
        )
        add_config_and_models(action)
        action.add_argument("file", metavar="FILE", type=Path, help=file)
    actions.choices["import"].epilog = _HELP_ON_IMPORT
    actions.choices["export"].epilog = _HELP_ON_EXPORT
    actions.choices["export"].add_argument(
        "--errors",
        action="store_true",
        help="list instead the labels that count as errors and can still be corrected",
    )


def _stored_errors(config: "Config", model_filter: "ModelFilter") -> dict[tuple[str, int], float]:
    """The deadlines by model and hashed event id, as of the service's last checkpoint."""
    from rcps_ops.dataflow.processor.model_processor import ModelProcessor
    from rcps_ops.dataflow.processor.provisional_errors import provisional_errors
    from rcps_ops.messages import split_key
    from rcps_ops.service.stored_models import active_models, read_model_states

    if not model_filter.has_corrections:
        raise ConfigError("--errors lists labels that can be corrected: set corrections = true")
    try:
        states = read_model_states(config.state.dir)
    except StateError as error:
        raise StateError(
            f"{error}. --errors reads the service's state, so run it where that is"
        ) from None
    deadlines: dict[tuple[str, int], float] = {}
    for key, model, state in active_models(config, states):
        name = split_key(key)[0]
        if not (model.corrections and model_filter.find(name)):
            continue
        for controller in ModelProcessor(key, model, config.limits, state).group:
            for event_key, deadline in provisional_errors(controller):
                if deadline > time.time():
                    earlier = deadlines.get((name, event_key), deadline)
                    deadlines[name, event_key] = min(deadline, earlier)
    return deadlines


def run(arguments: Namespace) -> None:
    from rcps_ops.annotation.model_filter import SILENCE_IS_NEGATIVE, ModelFilter
    from rcps_ops.annotation.open_requests import OpenRequests
    from rcps_ops.annotation.spreadsheet.export import export_errors, export_requests
    from rcps_ops.annotation.spreadsheet.importing import Sheet, import_labels
    from rcps_ops.config.loading import load_config
    from rcps_ops.service.logs import start_logging

    config = load_config(arguments.config)
    start_logging(config)
    model_filter = ModelFilter(config, arguments.model)
    if arguments.action == "export" and arguments.errors:
        deadlines = _stored_errors(config, model_filter)
        with closing(OpenRequests(config, model_filter)) as open_requests:
            count = export_errors(open_requests, deadlines, arguments.file)
        print(f"Wrote {arguments.file}. Labels that count as errors: {count:,}.")
        if count < len(deadlines):
            print(f"Left out, as the labels topic no longer has them: {len(deadlines) - count:,}.")
        return
    if arguments.action == "export":
        with closing(OpenRequests(config, model_filter)) as open_requests:
            count = export_requests(open_requests, arguments.file)
        print(f"Wrote {arguments.file}. Open requests: {count:,}.")
        if model_filter.silence_is_negative:
            print(SILENCE_IS_NEGATIVE)
        return

    sheet = Sheet(arguments.file)
    for note in sheet.table.notes:
        print(f"{arguments.file}: {note}", file=sys.stderr)
    # Every model's requests are read, to tell another model's row from a damaged one.
    with closing(OpenRequests(config, ModelFilter(config))) as open_requests:
        counts = import_labels(open_requests, sheet, model_filter)
    for what, count in counts.items():
        print(f"{what}: {count:,}")
