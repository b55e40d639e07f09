"""Defences against jammers that have no symbols to decide."""
