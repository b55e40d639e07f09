"""A blind OFDM receiver that keeps a UAV's bits under a louder jammer.

The names below are the whole public API. Everything in the submodules may change.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cu_receiver.channel import Channel, Emitter, Path, Role
    from cu_receiver.errors import InputError
    from cu_receiver.link.results import FileStatus, Frame, LinkReport, LinkTotals
    from cu_receiver.receiver import Receiver
    from cu_receiver.report import (
        Bits,
        Event,
        EventKind,
        Interference,
        JammerKind,
        Quality,
        Report,
        State,
    )
    from cu_receiver.settings import Detector, Estimator, Settings
    from cu_receiver.waveform import Modulation, Waveform

__all__ = [
    "Bits", "Channel", "Detector", "Emitter", "Estimator", "Event", "EventKind", "FileStatus",
    "Frame", "InputError", "Interference", "JammerKind", "LinkReport", "LinkTotals", "Modulation",
    "Path", "Quality", "Receiver", "Report", "Role", "Settings", "State", "Waveform",
]  # fmt: skip

_MODULES = ("errors", "channel", "waveform", "settings", "link.results", "report", "receiver")


def __getattr__(name: str) -> object:
    """Import on first use: numba takes half a second, which `--help` should not wait for."""
    if name in __all__:
        for module in _MODULES:
            found = getattr(importlib.import_module(f"{__name__}.{module}"), name, None)
            if found is not None:
                return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
