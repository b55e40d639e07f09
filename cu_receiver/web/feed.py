"""Follows the daemon on a thread of its own, and turns its messages into the page's updates."""

import threading
import time
from collections.abc import Callable

import numpy as np

from cu_receiver.outputs import jammers, phrases
from cu_receiver.outputs.conditions import Condition
from cu_receiver.outputs.daemon_view import RATES, numbers
from cu_receiver.outputs.messages import Header, Message
from cu_receiver.outputs.viewer import Viewer
from cu_receiver.web.hub import Hub

TOPICS = ("status", "stats", "channel", "event", "file")

_PICTURES = ("spectrum", "constellation")
_POINT_S = 1.0
_STATE_S = 0.25
_POLL_S = 0.05
_MAX_PICTURE_BYTES = 1 << 16  # The daemon's are 4 kB at most.
_FROM_STATUS = ("source", "frequency_hz", "gain_db", "authenticated", "block_samples", "uptime_s")
_HISTORY = (*RATES, "snr_db", "sjr_db", "estimated_ber")


class Feed:
    """`post` has the event loop call a function with its arguments."""

    def __init__(self, viewer: Viewer, hub: Hub, post: Callable[..., object]) -> None:
        self._viewer = viewer
        self._hub = hub
        self._post = post
        self._has_audience = False
        self._means: Header = {}
        self._condition = Condition.NO_DAEMON

    def run(self, stop: threading.Event) -> None:
        state_due = point_due = time.monotonic() + _POINT_S  # A daemon has spoken by then.
        while not stop.is_set():
            self._follow_audience()
            if (message := self._viewer.receive(_POLL_S)) and message.topic in _PICTURES:
                self._pass_on(message)
            if (now := time.monotonic()) >= point_due:
                point_due += _POINT_S * (1 + (now - point_due) // _POINT_S)
                self._post(self._hub.record, self._point(now))
            if now >= state_due:
                state_due = now + _STATE_S
                self._post(self._hub.keep, "state", self._state())
                self._post(self._hub.keep, "transfers", self._viewer.transfers())
                self._post(self._hub.keep, "events", list(self._viewer.daemon.events))

    def _follow_audience(self) -> None:
        """The daemon is spared the pictures while no browser is there to see them."""
        if bool(self._hub.viewers) != self._has_audience:
            self._has_audience = not self._has_audience
            change = self._viewer.subscribe if self._has_audience else self._viewer.unsubscribe
            for topic in _PICTURES:
                change(topic)

    def _pass_on(self, message: Message) -> None:
        if len(message.payload) % 8 or len(message.payload) > _MAX_PICTURE_BYTES:
            return
        values = np.nan_to_num(np.frombuffer(message.payload, "<f4")).astype(float)
        if message.topic == "constellation":
            self._post(self._hub.send, "constellation", values.round(2).tolist())
        elif len(values) and {"first_hz", "step_hz"} <= (axis := numbers(message.header)).keys():
            received, cancelled = values.round(1).reshape(2, -1).tolist()
            levels = {"received": received, "cancelled": cancelled}
            self._post(self._hub.send, "spectrum", axis | levels)

    def _point(self, now: float) -> list[object]:
        """The time, the condition, and the means of `_HISTORY`."""
        viewer = self._viewer
        self._means = viewer.daemon.take_means() or {}
        self._condition = viewer.condition()[0]
        figures = self._figures()
        values = [float(f"{figures[key]:.4g}") if key in figures else None for key in _HISTORY]
        return [round(now, 1), self._condition, *values]

    def _figures(self) -> Header:
        """A second's means are steadier than one hop's figures, but must not outlast a change."""
        latest = self._viewer.figures()
        if self._viewer.condition()[0] is not self._condition:
            return latest
        return latest | {key: mean for key, mean in self._means.items() if key in latest}

    def _state(self) -> Header:
        viewer = self._viewer
        condition, reason = viewer.condition()
        status = {} if condition is Condition.NO_DAEMON else viewer.daemon.status
        figures = self._figures()
        return {
            "condition": condition,
            "label": condition.label,
            "reason": reason,
            "receiving": viewer.is_receiving,
            "figures": figures,
            "jammers": [
                {"name": jammers.kind_name(entry["kind"]), "facts": jammers.facts(entry)}
                for entry in figures.get("interference", ())
            ],
            "antennas": phrases.antennas(figures),
            "emitters": viewer.daemon.emitters if viewer.is_receiving else [],
            **{key: status.get(key) for key in _FROM_STATUS},
        }
