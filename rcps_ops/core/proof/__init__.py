"""All that the proofs in docs/guarantee.md rest on, with the losses in `risks`.

A change here comes with its argument, an exact test, a mutant and a validity case.
"""
