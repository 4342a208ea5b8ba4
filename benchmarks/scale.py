"""How the service's CPU time grows with the number of models, and divides among processes."""

from benchmarks.rig import Run, fill, say

EVENTS_PER_MODEL = 400
SPREAD_EVENTS, SPREAD_MODELS, PARTITIONS = 1_600_000, 64, 8


def cpu_for_backlog(properties, topic, ends, flags=()):
    with Run(properties, topic, flags=flags) as run:
        before, memory = run.cpu_seconds, run.memory
        run.seconds_until(*ends)
        run.wait_until_settled()
        spent = [after - start for after, start in zip(run.cpu_seconds, before, strict=True)]
        return spent, run.peak_memory - memory


def measure(properties):
    for models in (100, 1000, 4900):  # the markers are models too, and the default limit is 5,000
        topic = fill(properties, EVENTS_PER_MODEL * models, models=models)
        (seconds,), memory = cpu_for_backlog(properties, topic, ["end0"])
        figures = f"{1000 * seconds / models:.1f} ms and {memory / models / 1e6:.2f} MB"
        say(f"{models:,} models with {EVENTS_PER_MODEL} events each, for each model", figures)
    options = {"models": SPREAD_MODELS - 1, "partitions": PARTITIONS, "busy": PARTITIONS}
    topic, ends = fill(properties, SPREAD_EVENTS, **options), [f"end{n}" for n in range(PARTITIONS)]
    for processes in (1, 2, 4):
        spent, _ = cpu_for_backlog(properties, topic, ends, ("--processes", str(processes)))
        each = ", ".join(f"{1e6 * seconds / SPREAD_EVENTS:.2f}" for seconds in spent)
        say(f"{processes} processes, CPU µs of each for every event of the topic", each)
