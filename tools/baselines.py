"""The paper's detectors as printed, which the kernels are tested and timed against."""

import numpy as np

from cu_receiver.reference.detection import detect


def algorithm_1(received, channel, noise_power):
    """One block: a QR factorisation for each decision. Returns the symbols and their SDNRs."""
    found = detect(received, channel, noise_power)
    return found.symbols, found.sdnr


def wl_mmse(received, channel, noise_power):
    """The WL-MMSE estimates of any number of blocks at once."""
    adjoint = np.swapaxes(channel.conj(), -1, -2)
    gram = (adjoint @ channel).real + noise_power / 2 * np.eye(channel.shape[-1])
    return np.linalg.solve(gram, (adjoint @ received[..., None]).real)[..., 0]
