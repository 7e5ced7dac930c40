"""What has changed since the last batch was sealed, and how far the journal has come."""

from streamsched.journal.tables import Tables, new_changes

# Encoding this much takes a fraction of a millisecond.
_BULKY_ROWS = 200
BULKY_BYTES = 128 * 1024


class Changes:
    def __init__(self) -> None:
        self.tables = new_changes()
        self.lanes: dict[str, None] = {}  # those whose own row is out of date
        self.batch = 1  # the number that these will be sealed under
        self.stored = 0  # the last batch that is durable
        self.awaited = False  # whether a message, a PUBACK or a dispatch waits for these
        self.bytes = 0  # of the long texts among them

    @property
    def bulky(self) -> bool:
        return self.bytes > BULKY_BYTES or sum(map(len, self.tables.values())) > _BULKY_ROWS

    def seal(self) -> Tables:
        sealed = dict(self.tables)
        self.tables.clear()
        self.batch += 1
        self.awaited, self.bytes = False, 0
        return sealed
