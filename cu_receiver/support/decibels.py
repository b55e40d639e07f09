"""Powers and amplitudes to and from decibels."""

import math


def decibels(power: float) -> float:
    """Minus infinity for no power."""
    return 10 * math.log10(power) if power else -math.inf


def reported_db(power: float | None) -> float | None:
    """As a message gives a level: to 0.01 dB, and None for no power, since JSON has no infinity."""
    return round(decibels(power), 2) if power is not None and power > 0 else None


def amplitude(level_db: float) -> float:
    return math.pow(10, level_db / 20)
