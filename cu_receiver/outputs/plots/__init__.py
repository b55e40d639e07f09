"""Pictures. They need matplotlib, which is an extra, so nothing else imports this package early."""

from importlib.util import find_spec

from cu_receiver.errors import InputError

if find_spec("matplotlib") is None:
    raise InputError("pictures need matplotlib: pip install 'cu-receiver[plot]'")
