"""The radio's own IQ imbalance, which adds a mirror image of everything that it receives."""

from cu_receiver.jit import lean_kernel
from cu_receiver.jit.lanes import LANES, aligned_empty, conj, dot, load, pair, splat, store, total
from cu_receiver.support.arrays import Floats

_THRESHOLD = 16.0  # its power over its own variance: by chance about once in ten million windows


def without_image(samples: Floats, image: complex) -> Floats:
    if not image:
        return samples
    corrected = aligned_empty(*samples.shape)
    _undo(samples, image, corrected)
    return corrected


def image_step(samples: Floats, residual: Floats, weights: Floats) -> tuple[complex, float]:
    """How much more image the residual shows, against the signal that the decisions rebuild.

    The second result is the power that this takes out of the residual.
    """
    mirrored, signal, noise = _moments(samples, residual, weights)
    count = float(weights.sum()) * samples.shape[1]
    # With a large residual, wrong decisions would pass for an image.
    if 5 * noise >= signal or abs(mirrored) ** 2 * count < _THRESHOLD * noise * signal:
        return 0j, 0.0
    return mirrored / signal, abs(mirrored) ** 2 / (signal * count)


@lean_kernel
def _undo(samples: Floats, image: complex, out: Floats) -> None:
    for row in range(samples.shape[1]):
        for column in range(0, samples.shape[2], LANES):
            sample = load(samples, (row, column))
            store(out, (row, column), sample - image * conj(sample))


@lean_kernel
def _moments(samples: Floats, residual: Floats, weights: Floats) -> tuple[complex, float, float]:
    mirrored, signal, noise = pair(0, 0), splat(0), splat(0)
    for row in range(samples.shape[1]):
        for column in range(0, samples.shape[2], LANES):
            left, weight = load(residual, (row, column)), load(weights, (column,))
            rebuilt = load(samples, (row, column)) - left
            mirrored += weight * rebuilt * left
            signal, noise = (
                signal + weight * dot(rebuilt, rebuilt),
                noise + weight * dot(left, left),
            )
    return complex(total(mirrored.real), total(mirrored.imag)), total(signal), total(noise)
