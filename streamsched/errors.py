"""The root of every error that is meant to be shown to a person as it is."""


class StreamschedError(Exception):
    """A failure whose message names the cause and, where there is one, the fix."""
