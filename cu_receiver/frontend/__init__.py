"""From the source's rate and band to the waveform's."""
