"""Ten million events: the cost of each, the memory and the state must stay flat."""

from statistics import median

from benchmarks.rig import BINARY, Run, fill, say

EVENTS = 10_000_000
# SQLite's log takes a few checkpoints to fill, and a fifth of the events last only seconds.
OFTEN = {"checkpoint_interval": "250ms"}


def growth(run):
    """Peak memory and the state's size at the end, over those after a fifth of the events."""
    run.seconds_until("fifth0")
    memory, state = run.peak_memory, run.state_bytes
    run.seconds_until("end0")
    return (
        f"memory {run.peak_memory / memory:.2f}× of {memory / 1e6:.0f} MB, "
        f"state {run.state_bytes / state:.2f}× of {state / 1e6:.1f} MB"
    )


def measure(properties, repeats):
    long, short = fill(properties, EVENTS), fill(properties, EVENTS // 10)
    ratios, memories = [], []
    for _ in range(repeats):
        with Run(properties, short) as run:
            seconds, memory = run.seconds_until("end0"), run.peak_memory
        with Run(properties, long) as run:
            ratios.append(run.seconds_until("end0") / seconds / 10)
            memories.append(run.peak_memory / memory)
    say(
        "ten times the events: cost of each, and memory",
        f"{median(ratios):.2f}×, {median(memories):.2f}×",
    )

    with Run(properties, long, {**BINARY, "label_timeout": "2s"}, answered=0.9, state=OFTEN) as run:
        say("soak, 90% answered", growth(run))
    with Run(properties, long, answered=0, state=OFTEN) as run:
        say("soak, annotator silent", growth(run))
        asked = len(run.kafka.read(run.kafka.topics["requests"]))
        told = "sampling is paused" in run.service.log
        say("soak, annotator silent: requests made, and the operator told", f"{asked:,}, {told}")
