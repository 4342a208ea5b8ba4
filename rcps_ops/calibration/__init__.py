"""The method itself, on arrays: no I/O and no clock. docs/guarantee.md has the proof."""
