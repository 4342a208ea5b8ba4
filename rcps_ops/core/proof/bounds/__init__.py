"""The arithmetic of the proofs: certify's e-process, tracking's debt, and the risk served."""
