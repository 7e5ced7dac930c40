"""The pure scheduler: integers in, events out. No I/O, clock or randomness."""
