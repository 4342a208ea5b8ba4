"""Start a new generation of a model in the running service.

Each of its thresholds drops its evidence, and goes back to its initial_threshold or to the safe
end. In track, a segment goes back to the overall threshold.
"""

from argparse import ArgumentParser, Namespace

from rcps_ops.errors import ConfigError


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "model", metavar="MODEL", help="a name, for all of its versions, or name@version"
    )
    parser.add_argument(
        "config",
        metavar="CONFIG",
        nargs="?",
        default="rcps-ops.toml",
        help="the service's TOML file (default: %(default)s)",
    )
    parser.add_argument("--name", help="only this named threshold; '' for the model's own")
    parser.add_argument("--segment", help="only this segment; '' for the overall thresholds")
    parser.add_argument(
        "--timeout",
        type=float,
        default=60,
        metavar="SECONDS",
        help="how long to wait for the service to act (default: %(default)s)",
    )


def run(arguments: Namespace) -> None:
    from rcps_ops._util.text import print_any_name, printable
    from rcps_ops.config.loading import load_config
    from rcps_ops.messages.titles import title_of
    from rcps_ops.service.reset import reset_model
    from rcps_ops.service.wording import threshold_text

    print_any_name()
    if not arguments.timeout > 0:
        raise ConfigError(f"--timeout must be above 0, not {arguments.timeout:g}")
    for update in reset_model(
        load_config(arguments.config),
        arguments.model,
        arguments.timeout,
        name=arguments.name,
        segment=arguments.segment,
    ):
        print(
            f"{printable(title_of(update))}: generation {update.generation} has begun. "
            f"It serves threshold {threshold_text(update.threshold)} ({update.rule}).",
            flush=True,
        )
