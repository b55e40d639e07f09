"""The operator's live page: a subscriber in its own process, and a small read-only server."""
