"""The real daemon as a process, with a real subscriber that scores its bits."""

import json
import os
import signal
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from cu_receiver.outputs.subscriber import Subscriber
from tests.standins.air import Score

COMMAND = Path(sys.executable).with_name("cu-receiver")
_PATIENCE_SECONDS = 240  # Enough to compile every kernel on a busy machine.
_HALF_A_SECOND_OF_BITS = 250_000


class RunningDaemon:
    """Listens to `source`, on which `air` is playing. Every port is a free one on loopback."""

    def __init__(self, source, air, folder, *options, environment=None, log_pipe=None):
        """Whoever reads the `log_pipe`, if there is one, must copy it to daemon.log."""
        self.score = Score(air)
        self.events = []
        self.stats = {}
        self._log_path = folder / "daemon.log"
        self._subscriber = None
        command = [COMMAND, "run", source, f"--los-doppler={air.los_doppler_hz}", *options]
        command += ["--publish=127.0.0.1:0", "--metrics=127.0.0.1:0", "--wait-for-subscriber"]
        with (log_pipe or self._log_path).open("w") as log:
            self.process = subprocess.Popen(
                command, stderr=log, env=os.environ | (environment or {})
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        if self._subscriber:
            self._subscriber.close()

    @property
    def missed_messages(self):
        return self._subscriber.missed

    def logged(self, event):
        """The entries of one kind. A radio library's own complaints are not JSON."""
        lines = self._log_path.read_text().split("\n")[:-1]
        entries = [json.loads(line) for line in lines if line.startswith("{")]
        return [entry for entry in entries if entry["event"] == event]

    def heard(self, kind):
        return [event for event in self.events if event["kind"] == kind]

    def receive(self):
        """The next message, or None after a moment without one."""
        if self._subscriber is None:
            if not (ready := self.logged("ready")):
                time.sleep(0.05)
                return None
            self._subscriber = Subscriber(ready[0]["publish"], [""])
        if message := self._subscriber.receive(0.05):
            self.score.add(message)
            if message.topic == "event":
                self.events.append(message.header)
            elif message.topic == "stats":
                self.stats = message.header
        return message

    def until(self, condition, on_message=lambda message: None):
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not condition():
            gone = self.process.poll() is not None
            if message := self.receive():
                on_message(message)
            if (gone and not message) or time.monotonic() > deadline:
                log = self._log_path.read_text()
                raise AssertionError(f"gave up; exit status {self.process.poll()}; log:\n{log}")

    def until_locked(self, *, gaps=0, bits=_HALF_A_SECOND_OF_BITS):
        """Wait for so many gaps, and then for so many locked bits."""
        self.until(lambda: len(self.heard("gap")) >= gaps and self.score.bits_since_gap >= bits)

    def metrics(self):
        """Each sample's value by its name, without its labels."""
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(self.logged("ready")[0]["metrics"], timeout=_PATIENCE_SECONDS) as page:
            families = text_string_to_metric_families(page.read().decode())
            return {sample.name: sample.value for each in families for sample in each.samples}

    def terminate(self):
        """Send SIGTERM, take the remaining messages, and return the exit status."""
        self.process.send_signal(signal.SIGTERM)
        status = self.process.wait(_PATIENCE_SECONDS)
        while self.receive():
            pass
        return status
