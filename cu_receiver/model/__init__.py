"""The signal model, y = sum over emitters of h * T[x] + n, and the kernels that apply it."""
