"""The paper's three algorithms in plain numpy, equation by equation. They are slow on purpose.

The kernels are tested against them, and `evaluate` runs them as "the algorithms as printed".
Delays are in samples, and Doppler shifts `nu` and cycle frequencies `alpha` in cycles a block.
"""
