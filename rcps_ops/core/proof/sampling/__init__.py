"""Steps 2 and 7 of the proof: the floor under each probability, and each event's draw."""
