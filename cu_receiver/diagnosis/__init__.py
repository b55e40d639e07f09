"""Why a recording gave no link: the likely mistakes are undone in turn, and decoded to see."""

from cu_receiver.diagnosis.causes import diagnose
from cu_receiver.diagnosis.excerpt import Excerpt

__all__ = ["Excerpt", "diagnose"]
