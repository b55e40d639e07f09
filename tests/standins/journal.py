"""Both stand-ins note what happens to them, for tests to compare with what was reported."""

from typing import NamedTuple


class Entry(NamedTuple):
    monotonic_s: float
    name: str
    value: float


class Journalled:
    journal: list[Entry]

    def noted(self, name):
        """The values of the entries called `name`, in order."""
        return [entry.value for entry in self.journal if entry.name == name]
