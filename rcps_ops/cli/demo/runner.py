"""Start the broker and the service, drive them, and tell the story."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.live import Live

from rcps_ops._util.child_process import child_process
from rcps_ops.cli.demo import display
from rcps_ops.cli.demo.models import DemoModel, digits, fraud
from rcps_ops.cli.demo.traffic import Traffic
from rcps_ops.cli.local_broker import EmbeddedBroker
from rcps_ops.config import Config
from rcps_ops.config.loading import load_config
from rcps_ops.errors import RcpsOpsError
from rcps_ops.io.kafka.admin import KafkaAdmin
from rcps_ops.serving import ThresholdSubscriber

_TICK_SECONDS = 0.1
_EVENTS_A_TICK = 100
_SHIFT_TICK, _LAST_TICK = 100, 250
_MOST_SECONDS = 40.0


def _write_config(directory: Path, properties: dict[str, str], models: list[DemoModel]) -> Path:
    tables = {"kafka": properties, "state": {"checkpoint_interval": "500ms"}}
    tables |= {f"models.{model.name}": model.settings for model in models}
    lines = []
    for name, table in tables.items():
        lines += [f"[{name}]", *(f'"{key}" = {json.dumps(value)}' for key, value in table.items())]
    path = directory / "rcps-ops.toml"
    path.write_text("\n".join(lines))
    return path


@contextmanager
def _service(config_path: Path) -> Iterator[Callable[[], None]]:
    """Gives a function that raises if the service has stopped."""
    log_path = config_path.with_name("service.log")
    command = [sys.executable, "-m", "rcps_ops", "run", str(config_path)]
    with (
        log_path.open("w") as log,
        child_process(command, stdout=log, stderr=subprocess.STDOUT) as process,
    ):

        def check_running() -> None:
            if process.poll() is not None:
                raise RcpsOpsError(f"the service has stopped:\n{log_path.read_text()}")

        yield check_running


class DemoRunner:
    def __init__(self, console: Console) -> None:
        self._console, self._rng = console, np.random.default_rng()
        before, self._shifted = fraud(self._rng)
        self.models = {model.name: model for model in (digits(), before)}
        self._told: set[tuple[str, int, str]] = set()
        self._started = time.monotonic()

    def _say(self, text: str) -> None:
        self._console.print(f"[dim]{time.monotonic() - self._started:3.0f} s[/]  {text}")

    def _tell(self, standing: display.ModelRow) -> None:
        update = standing.update
        if (news := (update.model, update.generation, update.status)) in self._told:
            return
        self._told.add(news)
        if update.status == "drifted":
            self._say(
                f"{update.model}: [red]drift alarm[/]. Back to the safe end, to start afresh."
            )
        elif update.status == "certified":
            again = " again, on the new data" if update.generation > 1 else ""
            self._say(f"{update.model}: [green]certified[/]{again}. It loosens as labels arrive.")

    def play(self, config: Config, check_running: Callable[[], None]) -> list[display.ModelRow]:
        cluster = KafkaAdmin(config.kafka)
        while not cluster.partitions(config.topics.thresholds):  # the last topic to be created
            check_running()
            time.sleep(_TICK_SECONDS)
        self._started = time.monotonic()
        standings: list[display.ModelRow] = []
        with (
            closing(Traffic(config, self._rng)) as traffic,
            ThresholdSubscriber(config.kafka) as thresholds,
            Live(console=self._console, auto_refresh=False) as live,
        ):
            for tick in range(_LAST_TICK):
                check_running()
                if tick == _SHIFT_TICK:
                    self.models["fraud"] = self._shifted
                    self._say("fraud: [yellow]the data shifts[/]. Much fraud now scores low.")
                for model in self.models.values():
                    traffic.produce(model, _EVENTS_A_TICK)
                traffic.annotate()
                standings = [
                    display.ModelRow(model, update, traffic.events[name], traffic.labels[name])
                    for name, model in self.models.items()
                    if (update := thresholds.get(name))
                ]
                for standing in standings:
                    self._tell(standing)
                live.update(display.table(standings), refresh=True)
                if not self._console.is_terminal and tick % 50 == 25:
                    self._console.print(live.renderable)
                elapsed = time.monotonic() - self._started
                if elapsed > _MOST_SECONDS:
                    break
                time.sleep(max((tick + 1) * _TICK_SECONDS - elapsed, 0))
        return standings


def run_demo() -> None:
    console = Console(highlight=False)
    console.print("Starting a broker, the service, and a simulated annotator that answers late.")
    show = DemoRunner(console)
    for model in show.models.values():
        console.print(f"  [bold]{model.name}[/]: {model.about}")
    console.print()
    with (
        tempfile.TemporaryDirectory(prefix="rcps-ops-demo-") as scratch,
        EmbeddedBroker() as broker,
    ):
        path = _write_config(Path(scratch), broker.properties, list(show.models.values()))
        with _service(path) as check_running:
            standings = show.play(load_config(path), check_running)
    if not standings:
        raise RcpsOpsError("the service published no threshold in time")
    console.print("[bold]Summary[/]" if console.is_terminal else "\nSummary")
    for standing in standings:
        console.print(display.summary(standing))
