"""Job files: reading them as people save them, and writing out a schedule."""

from streamsched.files.dates import Timeline
from streamsched.files.reader import JobFile, read_jobs
from streamsched.text import FileError

__all__ = ["FileError", "JobFile", "Timeline", "read_jobs"]
