"""Arguments that several commands share."""

from argparse import ArgumentParser, Namespace

from rcps_ops.errors import ConfigError


def add_config_and_models(parser: ArgumentParser) -> None:
    parser.add_argument("config", metavar="CONFIG", help="the service's TOML file")
    parser.add_argument(
        "--model",
        action="append",
        default=[],
        metavar="NAME",
        help="only this model, or those that match a pattern; may be repeated (default: all)",
    )


def add_threshold_filters(parser: ArgumentParser) -> None:
    parser.add_argument("--name", help="only this named threshold; '' for the model's own")
    parser.add_argument("--segment", help="only this segment; '' for the overall thresholds")


def add_timeout(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--timeout",
        type=float,
        default=60,
        metavar="SECONDS",
        help="how long to wait for the service to act (default: %(default)s)",
    )


def read_timeout(arguments: Namespace) -> float:
    if not arguments.timeout > 0:
        raise ConfigError(f"--timeout must be above 0, not {arguments.timeout:g}")
    return float(arguments.timeout)


def read_duration(flag: str, text: str) -> float:
    from rcps_ops.config.values import duration

    try:
        return duration(text)
    except ValueError as error:
        raise ConfigError(f"{flag}: {error}") from None
