"""Try the calibrator on labelled data, away from Kafka."""
