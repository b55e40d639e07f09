"""Loading or compiling every kernel ahead of time, so that no live samples wait for it."""

from dataclasses import replace

import numpy as np

from cu_receiver import jit
from cu_receiver.detection.cancellation import _cancel
from cu_receiver.frontend import chain
from cu_receiver.receiver.pipeline import Receiver
from cu_receiver.settings import Settings
from cu_receiver.waveform import Waveform

_BLOCKS = 256


def warm_up(settings: Settings) -> None:
    """Decode a short burst with a DC offset and a mirror image, which calls on every kernel."""
    waveform = Waveform()
    burst = waveform.modulate(np.random.default_rng(0).integers(0, 2, (_BLOCKS, 16)))
    burst *= np.exp(0.01j * np.arange(len(burst)))
    receiver = Receiver(replace(Settings(), detector=settings.detector))
    receiver.push(burst + 0.01 * burst.conj() + 0.1)
    receiver.finish()
    chain.warm_up()
    if settings.framed:
        from cu_receiver.link.receiver import LinkReceiver

        LinkReceiver.warm_up()


def kernels_cached() -> bool:
    """False if `warm_up` has to compile, which takes tens of seconds."""
    return jit.is_cached(_cancel)
