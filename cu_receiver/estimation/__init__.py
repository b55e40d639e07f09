"""Finds and follows every emitter's channel, with no training symbols."""
