"""Drive the demo's models through a shift in the data, and say what happens."""

import itertools
import time
from contextlib import closing, suppress

import numpy as np
from rich.console import Console
from rich.live import Live

from rcps_ops.cli.demo import display
from rcps_ops.cli.demo.deployment import Deployment, deploy
from rcps_ops.cli.demo.display import ModelRow
from rcps_ops.cli.demo.models import DemoModel, digits, fraud
from rcps_ops.cli.demo.traffic import Traffic
from rcps_ops.errors import RcpsOpsError
from rcps_ops.serving import ThresholdSubscriber

_TICK_SECONDS = 0.1
_EVENTS_A_TICK = 100
_SHIFT_TICK = 100
_LAST_TICK = 250
# On a busy machine, a tick waits for the service. The demo then takes longer, but shows the same.
_MOST_LAG_EVENTS = 8 * _EVENTS_A_TICK
_LONGEST_WAIT_SECONDS = 60.0
# The broker keeps every event, so traffic is light while the demo stays up.
_STAY_EVENTS_A_TICK = 5
_STAY_TICKS_A_SHIFT = 3000


class DemoRunner:
    """Serves each model's published threshold, as a user's application would."""

    def __init__(
        self,
        console: Console,
        models: list[DemoModel],
        deployment: Deployment,
        traffic: Traffic,
        thresholds: ThresholdSubscriber,
    ) -> None:
        self._console = console
        self._deployment = deployment
        self._traffic = traffic
        self._thresholds = thresholds
        self.rows = [ModelRow(model) for model in models]
        self._started = time.monotonic()

    def _say(self, text: str) -> None:
        self._console.print(f"[dim]{time.monotonic() - self._started:3.0f} s[/]  {text}")

    def _tick(self, tick: int, events: int) -> None:
        started = time.monotonic()
        traffic = self._traffic
        for row in self.rows:
            name = row.model.name
            traffic.produce(row.model, events, row.threshold)
            row.count_served(events)
            row.labels = traffic.labels[name]
        while True:
            self._deployment.check_running()
            traffic.annotate(tick)
            time.sleep(max(started + _TICK_SECONDS - time.monotonic(), 0.01))
            if traffic.lag <= _MOST_LAG_EVENTS:
                return
            if time.monotonic() - started > _LONGEST_WAIT_SECONDS:
                raise RcpsOpsError("the service has stopped asking for labels")

    def _read_thresholds(self) -> list[str]:
        """Gives a sentence for each change that is worth telling."""
        changes: list[str] = []
        for row in self.rows:
            update = self._thresholds.get(row.model.name)
            if update:
                changes += display.changes(row.update, update)
                row.update = update
        return changes

    def _shift(self) -> None:
        for row in self.rows:
            row.shift()

    def play(self) -> None:
        with Live(console=self._console, auto_refresh=False) as live:
            for tick in range(_LAST_TICK):
                if tick == _SHIFT_TICK:
                    self._shift()
                    self._say("[yellow]the data shifts[/]. Much fraud now scores low.")
                self._tick(tick, _EVENTS_A_TICK)
                for change in self._read_thresholds():
                    self._say(change)
                live.update(display.table(self.rows), refresh=True)
                if not self._console.is_terminal and tick % 50 == 25:
                    self._console.print(live.renderable)

    def stay(self) -> None:
        """Keep light traffic going until an interrupt, and shift the data back and forth."""
        for tick in itertools.count(_LAST_TICK):
            if tick % _STAY_TICKS_A_SHIFT == 0:
                self._shift()
            self._tick(tick, _STAY_EVENTS_A_TICK)
            self._read_thresholds()


def run_demo(*, stay: bool = False) -> None:
    console = Console(highlight=False)
    rng = np.random.default_rng()
    console.print("Starting a broker, the service, and a simulated annotator that answers late.")
    models = [digits(), *fraud(rng)]
    for model in models:
        console.print(f"  [bold]{model.name}[/]: {model.about}")
    with (
        deploy(models) as deployment,
        closing(Traffic(deployment.config, rng)) as traffic,
        ThresholdSubscriber(deployment.config.kafka) as thresholds,
    ):
        address = deployment.page_address
        hint = "" if stay else " (--stay keeps it up)"
        console.print(f"Live page: [underline]{address}[/]{hint}\n")
        runner = DemoRunner(console, models, deployment, traffic, thresholds)
        runner.play()
        console.print("[bold]Summary[/]" if console.is_terminal else "\nSummary")
        for row in runner.rows:
            console.print(display.summary(row))
        if stay:
            with suppress(KeyboardInterrupt):
                console.print(f"\nThe live page stays at [underline]{address}[/] until Ctrl-C.")
                runner.stay()
