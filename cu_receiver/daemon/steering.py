"""What the control endpoint can change while the daemon runs."""

from typing import Protocol, runtime_checkable

from cu_receiver.daemon.control import Setter
from cu_receiver.daemon.log import Log
from cu_receiver.daemon.notices import Notices
from cu_receiver.daemon.pipeline import Pipeline
from cu_receiver.errors import InputError
from cu_receiver.sources.base import Source

# The limits of --gain and --frequency. A radio refuses what is beyond its own.
_MAX_GAIN_DB = 300.0
_MAX_FREQUENCY_HZ = 1e12


@runtime_checkable
class Tunable(Protocol):
    def retune(
        self, *, frequency_hz: float | None = None, gain_db: float | None = None
    ) -> None: ...


def setters(source: Source, pipeline: Pipeline, notices: Notices, log: Log) -> dict[str, Setter]:
    def retune(**change: float) -> None:
        if not isinstance(source, Tunable):
            raise InputError("the source is a recording: only a radio can be retuned")
        source.retune(**change)
        log.info("retuned", message=source.description)
        notices.announce("retuned", source.description)

    edge_hz = pipeline.settings.waveform.rate_hz / 2  # The core refuses more.
    return {
        "set_los_doppler": Setter("los_doppler_hz", -edge_hz, edge_hz, pipeline.set_los_doppler),
        "set_gain": Setter("gain_db", -_MAX_GAIN_DB, _MAX_GAIN_DB, lambda db: retune(gain_db=db)),
        "set_frequency": Setter(
            "frequency_hz", 1.0, _MAX_FREQUENCY_HZ, lambda hz: retune(frequency_hz=hz)
        ),
    }
