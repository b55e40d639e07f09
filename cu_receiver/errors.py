"""The one exception that means "the input is at fault"."""


class InputError(ValueError):
    """Bad input or usage. The message is one line that names the cause and, if it can, the fix."""
