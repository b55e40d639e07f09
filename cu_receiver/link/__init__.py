"""Frames, coding, authentication and files."""
