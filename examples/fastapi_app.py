"""A moderation endpoint that scores, publishes and applies the threshold.

KAFKA_BOOTSTRAP_SERVERS=localhost:9092 uvicorn --app-dir examples fastapi_app:app
"""

import os
import uuid
from contextlib import asynccontextmanager

from fastapi import FastAPI, HTTPException, Request
from pydantic import BaseModel, Field

from rcps_ops import EventPublisher, ThresholdSubscriber

MODEL = "toxicity"
RUDE_WORDS = {"idiot", "stupid", "hate", "trash"}
STALE_SECONDS = 60


def toxicity(text: str) -> float:
    """Stands in for your model: the share of words that are rude."""
    words = [word.strip(".,!?") for word in text.lower().split()]
    return sum(word in RUDE_WORDS for word in words) / max(len(words), 1)


@asynccontextmanager
async def lifespan(app: FastAPI):
    kafka = {"bootstrap.servers": os.environ.get("KAFKA_BOOTSTRAP_SERVERS", "localhost:9092")}
    with (
        ThresholdSubscriber(kafka, os.environ.get("THRESHOLDS_TOPIC", "rcps.thresholds")) as reader,
        EventPublisher(kafka, os.environ.get("EVENTS_TOPIC", "rcps.events")) as writer,
    ):
        yield {"thresholds": reader, "events": writer}


app = FastAPI(lifespan=lifespan)


class Comment(BaseModel):
    text: str = Field(max_length=10_000)


@app.post("/moderate")
def moderate(comment: Comment, request: Request):
    event_id, score = str(uuid.uuid4()), toxicity(comment.text)
    update = request.state.thresholds.get(MODEL)
    # Publish every event, whatever the decision: the guarantee is about the events that are sent.
    request.state.events.publish(
        MODEL,
        event_id,
        score=score,
        payload={"text": comment.text},
        # A threshold of 0 flags everything, as is done below while there is no update.
        served_threshold=0 if update is None else update.threshold,
    )
    return {
        "event_id": event_id,
        "score": score,
        # With no threshold yet, take the safe side. For false_negative that is to flag.
        "flagged": True if update is None else update.apply(score),
        "status": None if update is None else update.status,
    }


@app.get("/health")
def health(request: Request):
    if request.state.thresholds.staleness > STALE_SECONDS:
        raise HTTPException(503, "the threshold may be out of date")
    return {"events_lost": request.state.events.lost}
