"""The tests of certification and of drift. With the floors in `sampling`, they carry the proof."""
