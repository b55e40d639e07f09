"""How the receiver is doing, in the words that every viewer shows."""

from enum import StrEnum

HARMFUL_CLIPPING = 0.01  # of the samples; less does no harm


class Condition(StrEnum):
    NO_DAEMON = "no_daemon"
    """Only a viewer can say this one."""
    STARTING = "starting"
    STALLED = "stalled"
    NO_RADIO = "no_radio"
    OVERLOADED = "overloaded"
    WRONG_KEY = "wrong_key"
    JAMMED = "jammed"
    SEARCHING = "searching"
    LOCKED = "locked"

    @property
    def label(self) -> str:
        return "jammed beyond reach" if self is Condition.JAMMED else self.replace("_", " ")
