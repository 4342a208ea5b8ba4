"""All that the proofs in docs/guarantee.md rest on, with `sampling` and `risks`.

A change here comes with its argument, an exact test, a mutant and a validity case.
"""
