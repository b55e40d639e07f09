"""Where samples come from: recordings and radios."""
