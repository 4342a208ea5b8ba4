"""What the dataflow keeps for each model version. It needs neither Bytewax nor a clock."""
