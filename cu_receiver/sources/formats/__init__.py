"""One module for each kind of recording. Each reads a header and returns a `Layout`."""
