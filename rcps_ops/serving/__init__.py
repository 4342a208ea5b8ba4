"""For the process that serves a model: publish its scores, and apply its threshold."""

from rcps_ops.serving.decisions import Interval, PredictionSet
from rcps_ops.serving.publisher import EventPublisher
from rcps_ops.serving.subscriber import ThresholdSubscriber
from rcps_ops.serving.threshold import ServedThreshold

__all__ = ["EventPublisher", "Interval", "PredictionSet", "ServedThreshold", "ThresholdSubscriber"]
