"""One small adapter for each radio library. Waiting and reopening are left to `sources.radio`."""
