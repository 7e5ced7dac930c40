"""The real pipeline, engine and journal on a fake clock and broker, with faults from one seed.

`python -m tests.simulation --seeds N` runs many seeds, and `--seed N --trace` replays one.
"""
