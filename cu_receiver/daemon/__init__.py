"""The ring, the threads and their supervision."""
