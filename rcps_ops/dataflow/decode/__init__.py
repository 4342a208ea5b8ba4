"""From Kafka records to checked batches of events."""
