"""Fitting the model to the decided symbols, and following it from window to window."""
