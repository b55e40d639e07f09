"""Small things that every layer needs: array types, units, and text from outside."""
