"""Send label requests to annotators, and publish their answers. Needs no Bytewax."""
