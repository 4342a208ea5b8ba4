"""Carry open label requests to a spreadsheet, and the answers back."""

import sys
from argparse import ArgumentParser, Namespace
from contextlib import closing
from pathlib import Path

from rcps_ops.cli.model_option import add_config_and_models

_ACTIONS = {
    "export": ("Write the open requests to a spreadsheet.", "a new .csv or .xlsx file"),
    "import": ("Publish the answers in its column `label`.", "that file, filled in"),
}


def add_arguments(parser: ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    for name, (purpose, file) in _ACTIONS.items():
        action = actions.add_parser(name, help=purpose, description=purpose)
        add_config_and_models(action)
        action.add_argument("file", metavar="FILE", type=Path, help=file)


def run(arguments: Namespace) -> None:
    from rcps_ops.annotation.model_filter import ModelFilter
    from rcps_ops.annotation.open_requests import OpenRequests
    from rcps_ops.annotation.spreadsheet.export import export_requests
    from rcps_ops.annotation.spreadsheet.importing import Sheet, import_labels
    from rcps_ops.config.loading import load_config
    from rcps_ops.service.logs import start_logging

    config = load_config(arguments.config)
    start_logging(config)
    model_filter = ModelFilter(config, arguments.model)
    if arguments.action == "export":
        with closing(OpenRequests(config, model_filter)) as open_requests:
            count = export_requests(open_requests, arguments.file)
        print(f"Wrote {arguments.file}. Open requests: {count:,}.")
        return

    sheet = Sheet(arguments.file)
    for note in sheet.table.notes:
        print(f"{arguments.file}: {note}", file=sys.stderr)
    # Every model's requests are read, to tell another model's row from a damaged one.
    with closing(OpenRequests(config, ModelFilter(config))) as open_requests:
        counts = import_labels(open_requests, sheet, model_filter)
    for what, count in counts.items():
        print(f"{what}: {count:,}")
