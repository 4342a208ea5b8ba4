"""One run of the method, from no evidence, with its own α."""

from typing import Any

import numpy as np

from rcps_ops._util.arrays import Floats, Ints, Keys
from rcps_ops.core.diagnostics.risk_estimate import Gauge
from rcps_ops.core.eprocess import wealth
from rcps_ops.core.eprocess.drift import DriftDetector
from rcps_ops.core.eprocess.fixed_sequence import lowest_certified
from rcps_ops.core.eprocess.prefix_sums import Ledger
from rcps_ops.core.pending import Pending
from rcps_ops.core.risks.base import Risk, Steps
from rcps_ops.core.sampling.boundary import Evidence, weigh_walks
from rcps_ops.core.sampling.policies.base import Events, Features, Policy, stakes
from rcps_ops.core.sampling.sampler import Sampler

_CONVERGED_SLACK = 0.1
"""The share of the target that may stay unused when more labels count as hardly helping."""


class Generation:
    def __init__(self, risk: Risk, policy: Policy, confidence: float, usable_events: int) -> None:
        self._risk, self._confidence = risk, confidence
        self.usable_events = usable_events
        self.sampler = Sampler(policy)
        self.ledger = Ledger(risk)
        self.pending = Pending()
        self.detector = DriftDetector(risk)
        self.gauge = Gauge(risk)
        self.certified = risk.top
        self.converged = False
        self.requests = self.labels = self.missing = 0
        self._total_scale = 0.0

    def block_room(self, budget: float) -> int:
        """How many more events the current block takes. Starts a new one if it is time."""
        if self.sampler.needs_plan(budget, self.certified):
            self.ledger.cut(self.usable_events)
            evidence = weigh_walks(self.ledger, self.certified, self._risk.starts)
            self.converged = self.converged or self._has_converged(evidence)
            self.sampler.start_block(budget, self.certified, evidence, self.requests)
        return self.sampler.events_left

    def _has_converged(self, evidence: Evidence) -> bool:
        if self.certified == self._risk.top:
            return False
        slack = 3 * evidence.next_spread / self._total_scale
        little = _CONVERGED_SLACK * self._risk.target * self.gauge.share_counted
        return self.certified == 0 or evidence.next_score < -3 or slack <= little

    def count(
        self, scores: Floats, keys: Keys, coins: Floats, features: Features, room: int
    ) -> tuple[int, Ints, wealth.Tickets]:
        """Count events, up to the one that makes `room` requests.

        Gives how many were counted, the places of the requested ones, and their tickets.
        """
        risk, plan = self._risk, self.sampler.plan
        edges = risk.edges(scores)
        estimates = risk.estimate(scores, plan.focus)
        events = Events(edges, estimates, stakes(risk, edges, plan.window), features)
        predictions, probabilities = self.sampler.assess(events)
        room = min(room, self.sampler.requests_left)
        asked = np.flatnonzero(coins < probabilities)[:room]
        # Stopping just after a request depends on no later coin.
        counted = int(asked[-1]) + 1 if len(asked) == room else len(edges)
        scales = plan.scales(risk.target)

        tickets = np.empty(len(asked), wealth.TICKET)
        tickets["key"], tickets["position"] = keys[asked], self.ledger.events + asked
        tickets["ordinal"] = self.requests + np.arange(len(asked))
        tickets["edge"], tickets["estimate"] = edges[asked], estimates[asked]
        tickets["prediction"], tickets["probability"] = predictions[asked], probabilities[asked]
        tickets["outer_scale"], tickets["inner_scale"] = scales
        tickets["window"], tickets["focus"] = plan.window, plan.focus
        tickets["served"] = self.certified

        self.detector.observe(
            edges[:counted] <= self.certified, asked, tickets["ordinal"], scales[1]
        )
        if len(asked) < counted:
            rest = np.ones(counted, np.bool_)
            rest[asked] = False
            jumps = self.ledger.blocks[-1].jumps
            wealth.add_unrequested(
                jumps, risk, edges[:counted][rest], predictions[:counted][rest], plan.window, scales
            )
        if len(asked):
            self.ledger.open(tickets)
            self.detector.open(tickets)
        self.ledger.events += counted
        self.requests += len(asked)
        self._total_scale += counted * scales[1]
        self.sampler.record(events, counted, len(asked))
        return counted, asked, tickets

    def close(self, places: Ints, misses: Steps | None) -> None:
        """Settle these pending requests with their misses or, without any, at the worst."""
        if not len(places):
            return
        tickets = self.pending.tickets[places]
        self.ledger.close(tickets, misses)
        served_misses = None if misses is None else misses.at(tickets["served"])
        self.detector.close(tickets, served_misses)
        self.gauge.add(tickets, served_misses)
        if misses is None:
            self.missing += len(places)
            return
        self.labels += len(places)
        events = Events(
            tickets["edge"],
            tickets["estimate"],
            stakes(self._risk, tickets["edge"], tickets["window"]),
            [self.pending.features[place] for place in places.tolist()],
        )
        self.sampler.policy.learn(events, misses.at(tickets["focus"]), tickets["probability"])

    def certify(self) -> None:
        self.certified = lowest_certified(
            self.ledger, self._risk, self._confidence, self.certified, self.usable_events
        )

    def snapshot(self) -> dict[str, Any]:
        return {
            "certified": self.certified,
            "converged": self.converged,
            "counts": [self.requests, self.labels, self.missing],
            "total_scale": self._total_scale,
            "sampler": self.sampler.snapshot(),
            "ledger": self.ledger.snapshot(),
            "pending": self.pending.snapshot(),
            "detector": self.detector.snapshot(),
            "gauge": self.gauge.snapshot(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.certified, self.converged = state["certified"], state["converged"]
        self.requests, self.labels, self.missing = state["counts"]
        self._total_scale = state["total_scale"]
        self.sampler.restore(state["sampler"])
        self.ledger.restore(state["ledger"])
        self.pending = Pending(state["pending"])
        self.detector.restore(state["detector"])
        self.gauge = Gauge(self._risk, state["gauge"])
        self.usable_events = max(self.usable_events, self.ledger.events)
