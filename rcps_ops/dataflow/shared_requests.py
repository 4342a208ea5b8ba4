"""Send one request for an event, however many versions of a model want its label."""

from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import islice

from bytewax.operators import StatefulBatchLogic

from rcps_ops.core.state.packing import Snapshot, pack, unpack
from rcps_ops.dataflow.processor.model_processor import Output, SharedRequest
from rcps_ops.messages import LabelRequest, ThresholdUpdate

_Sent = tuple[str, float, float, bool]
"""A request's version, its time and deadline, and whether another version relies on it."""


class RequestMerger(StatefulBatchLogic[SharedRequest | ThresholdUpdate, Output, Snapshot]):
    """Drops a request that another version of one model has made. The router shares its label."""

    def __init__(self, capacity: int, snapshot: Snapshot | None) -> None:
        self._capacity = capacity
        state = unpack(snapshot) if snapshot else {"sent": {}, "withdrawn": {}}
        self._sent: dict[str, _Sent] = state["sent"]
        # By version: the time before which it has withdrawn its requests, and that as published.
        self._withdrawn: dict[str, tuple[float, float]] = state["withdrawn"]

    def on_batch(self, values: list[SharedRequest | ThresholdUpdate]) -> tuple[list[Output], bool]:
        outputs: list[Output] = []
        for value in values:
            if isinstance(value, SharedRequest):
                outputs += self._unless_sent(value.request)
            else:
                outputs.append(self._keeping_shared_requests(value))
        for event_id in list(islice(self._sent, max(len(self._sent) - self._capacity, 0))):
            del self._sent[event_id]
        return outputs, self.RETAIN

    def _unless_sent(self, request: LabelRequest) -> Iterator[LabelRequest]:
        version = str(request.model_version)
        now = (request.requested_at or request.deadline).timestamp()
        earlier = self._sent.get(request.event_id)
        if earlier:
            sender, sent_at, deadline, _ = earlier
            _, withdrawn_before = self._withdrawn.get(sender, (0, 0))
            is_open = now < deadline and sent_at >= withdrawn_before
            if is_open and sender != version:
                self._sent[request.event_id] = (sender, sent_at, deadline, True)
                return
        self._sent[request.event_id] = (version, now, request.deadline.timestamp(), False)
        yield request

    def _keeping_shared_requests(self, update: ThresholdUpdate) -> ThresholdUpdate:
        """A version must not withdraw a request on which another one relies."""
        if update.withdrawn_before is None:
            return update
        version = str(update.model_version)
        wanted = update.withdrawn_before.timestamp()
        if self._withdrawn.get(version, (0, 0))[0] != wanted:
            now = update.emitted_at.timestamp()
            relied_on = [
                sent_at
                for sender, sent_at, deadline, is_shared in self._sent.values()
                if is_shared and sender == version and now < deadline
            ]
            self._withdrawn[version] = (wanted, min([wanted, *relied_on]))
        allowed = datetime.fromtimestamp(self._withdrawn[version][1], UTC)
        return update.model_copy(update={"withdrawn_before": allowed})

    def snapshot(self) -> Snapshot:
        return pack({"sent": self._sent, "withdrawn": self._withdrawn})
