"""What a user can set, by flag or in a TOML file, and the objects that those settings make."""

from cu_receiver.config.assembly import (
    open_outputs,
    open_recorded_source,
    open_source,
    radio_settings,
    receiver_settings,
)
from cu_receiver.config.file import load_config
from cu_receiver.config.schema import OPTIONS, Config

__all__ = [
    "OPTIONS",
    "Config",
    "load_config",
    "open_outputs",
    "open_recorded_source",
    "open_source",
    "radio_settings",
    "receiver_settings",
]
