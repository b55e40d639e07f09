"""Small things that every layer needs: array types, units, paths, and text from outside."""
