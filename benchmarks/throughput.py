"""The service on a backlog, against baselines measured turn about in the same run."""

from collections import defaultdict
from statistics import median

from benchmarks.baselines import bare_loop, in_fresh_process, stock_source
from benchmarks.rig import BINARY, CLASSES, Run, fill, median_and_range, say

EVENTS = 3_000_000
CLASS_EVENTS = 1_000_000
MODELS = 1000
REVIEWED = 0.06


def measure(properties, repeats):
    topics = {
        "one": fill(properties, EVENTS),
        "classes": fill(properties, CLASS_EVENTS, classes=100),
        "models": fill(properties, EVENTS, models=MODELS),
        "segments": fill(properties, EVENTS, segments=20),
        "reviewed": fill(properties, EVENTS, reviewed=REVIEWED),
        "idle partitions": fill(properties, EVENTS, partitions=32),
    }
    seconds = defaultdict(list)
    memory = defaultdict(list)

    def serve(name, topic, model=BINARY, **options):
        with Run(properties, topics[topic], model, **options) as run:
            (before,) = run.cpu_seconds
            seconds[name].append(run.seconds_until("end0"))
            if name in ("service", "models", "reviewed"):
                # With many models, the last labels and the last checkpoint are much of the work.
                run.wait_until_settled(least_labels=EVENTS * options.get("reviewed", 0))
                seconds[f"{name}, CPU"].append(run.cpu_seconds[0] - before)
            memory[name].append(run.peak_memory)

    def read(name, baseline, topic, count):
        seconds[name].append(in_fresh_process(baseline, properties, topics[topic], count))

    for _ in range(repeats):
        read("bare", bare_loop, "one", EVENTS)
        serve("service", "one")
        serve("reviewed", "reviewed", reviewed=REVIEWED)
        serve("track", "one", {**BINARY, "mode": "track", "initial_threshold": 0.6})
        serve("segments", "segments", {**BINARY, "segments": True})
        read("stock", stock_source, "one", EVENTS)
        serve("models", "models")
        serve("idle partitions", "idle partitions")
        serve("fine grid", "one", {**BINARY, "grid_size": 20_000})
        read("bare classes", bare_loop, "classes", CLASS_EVENTS)
        serve("classes", "classes", CLASSES, classes=100)

    def compare(text, name, baseline):
        ratios = [base / own for base, own in zip(seconds[baseline], seconds[name], strict=True)]
        say(text, median_and_range(ratios))

    rate = EVENTS / median(seconds["service"])
    say("the service, events a second", f"{rate:,.0f}")
    compare("the service, against the bare loop", "service", "bare")
    compare("the service, against the stock source", "service", "stock")
    compare("track, against certify", "track", "service")
    compare("20 segments, against none", "segments", "service")
    compare(
        "6% reviewed, with verdicts, against none, in CPU time", "reviewed, CPU", "service, CPU"
    )
    compare("100 classes, against the bare loop", "classes", "bare classes")
    compare("1,000 models, against one", "models", "service")
    compare("the same, in CPU time until all is checkpointed", "models, CPU", "service, CPU")
    compare("31 idle partitions, against none", "idle partitions", "service")
    compare("ten times the grid points, against the default", "fine grid", "service")
    added = (median(memory["models"]) - median(memory["service"])) / MODELS
    say("peak memory with one model", f"{median(memory['service']) / 1e6:.0f} MB")
    say("peak memory for each of 1,000 models", f"{added / 1e6:.2f} MB")
    return rate
