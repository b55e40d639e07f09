"""Samples and a channel estimate in, soft bits out."""
