"""A blind OFDM receiver that keeps a UAV's bits under a louder jammer."""
