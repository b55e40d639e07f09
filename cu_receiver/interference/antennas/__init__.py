"""Two antennas in, one stream out. Start at `combiner.py`."""
