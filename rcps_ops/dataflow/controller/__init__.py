"""One model's work in messages: what the dataflow keeps for each key. No Bytewax, no clock."""
