"""Real processes under load, killed, frozen and cut off. Run `python -m tests.faults --help`."""
