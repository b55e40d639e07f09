"""The receiver's core, with no threads or sockets: push samples, get reports."""

from cu_receiver.receiver.compiling import compile_apart
from cu_receiver.receiver.detecting import DetectionStage
from cu_receiver.receiver.estimating import EstimationStage, Hop
from cu_receiver.receiver.front_end import FrontEndStage, Piece
from cu_receiver.receiver.pipeline import Receiver
from cu_receiver.receiver.warming import kernels_cached, warm_up

__all__ = [
    "DetectionStage",
    "EstimationStage",
    "FrontEndStage",
    "Hop",
    "Piece",
    "Receiver",
    "compile_apart",
    "kernels_cached",
    "warm_up",
]
