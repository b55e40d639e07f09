"""Builds the stand-in SoapySDR module, and gives it its orders."""

import math
import subprocess
from pathlib import Path

import numpy as np

from tests.standins.journal import Entry, Journalled

_SOURCE = Path(__file__).with_name("soapy_module.cpp")


def build_module(folder):
    """Compile into `folder`. Returns the environment in which SoapySDR loads no other module."""
    flags = ["-std=c++17", "-O1", "-Wall", "-Wextra", "-shared", "-fPIC"]
    subprocess.run(["g++", *flags, _SOURCE, "-o", folder / "standin.so", "-lSoapySDR"], check=True)
    return {"SOAPY_SDR_PLUGIN_PATH": str(folder), "SOAPY_SDR_ROOT": str(folder / "nothing")}


class SoapyStandIn(Journalled):
    """By default it never overflows by itself, so that a busy machine cannot fail a test.

    It opens as a B2xx does. If `bare`, it opens with its AGC on, and has no bandwidth to set.
    It has a channel for each column of `samples`.
    """

    def __init__(self, folder, samples, *, timestamps=True, fifo_seconds=math.inf, bare=False):
        self._folder = folder
        folder.mkdir()
        np.asarray(samples, np.complex64).tofile(folder / "air.cf32")
        (folder / "journal").touch()
        options = f"timestamps={timestamps:d},fifo_seconds={fifo_seconds},bare={bare:d}"
        options += f",channels={np.size(samples[0])}"
        self.address = f"soapy:driver=standin,folder={folder},{options}"

    @property
    def journal(self):
        lines = (self._folder / "journal").read_text().split("\n")[:-1]
        return [Entry(float(at), name, float(value)) for at, name, value in map(str.split, lines)]

    def inject(self, fault, samples=0):
        """overflow or skip, which lose `samples`; short; stall; exception."""
        draft = self._folder / "fault.new"
        draft.write_text(f"{fault} {samples}\n")
        draft.replace(self._folder / "fault")

    def unplug(self):
        (self._folder / "unplugged").touch()

    def freeze(self):
        """Make opening block until `plug`."""
        (self._folder / "frozen").touch()

    def plug(self):
        for name in ("unplugged", "frozen"):
            (self._folder / name).unlink(missing_ok=True)
