"""The page in Chromium, served by `cu-receiver web`, against the real daemon.

With SCREENSHOTS=DIR in the environment, each state is saved there at both sizes.
"""

import os
import re
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
import zmq
from playwright.sync_api import expect

from cu_receiver.outputs.messages import to_json
from tests.daemon.rig import until
from tests.web.station import burst, empty_sky, jammer_alone, receiving

LAPTOP = {"width": 1366, "height": 768}
PHONE = {"width": 360, "height": 780}
MARKUP = "<img src=x onerror=alert(1)> & 50% #1.html"
WEB = ("web", "ipc://socket", "--files-dir=files")
# How many of a canvas's pixels are bright and have this colour as their strongest.
PIXELS = """(canvas, part) => {
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  let count = 0;
  for (let at = 0; at < data.length; at += 4) {
    const [wanted, opposite, opacity] = [data[at + part], data[at + 2 - part], data[at + 3]];
    count += opacity > 100 && wanted > 110 && wanted > opposite + 60;
  }
  return count;
}"""
RED, BLUE = 0, 2


@pytest.fixture
def visit(browser, tmp_path, monkeypatch):
    """Opens a page. A script error, a dialog or a request to another place fails the test."""
    monkeypatch.chdir(tmp_path)
    faults, pages = [], []

    def open_page(url, viewport=LAPTOP):
        pages.append(page := browser.new_page(viewport=viewport, color_scheme="dark"))
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        page.on("console", lambda line: "Content Security" in line.text and faults.append(line))
        page.on("request", lambda sent: sent.url.startswith(url) or faults.append(sent.url))
        page.goto(url)
        return page

    yield open_page
    for page in pages:
        page.close()
    assert faults == []


def shows(page, condition, reason):
    expect(page.locator("#banner .verdict")).to_have_text(
        re.compile(f"^\\s*{condition}.*({reason})", re.S)
    )
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    if folder := os.environ.get("SCREENSHOTS"):
        own = page.viewport_size
        page.wait_for_timeout(1500)
        for name, viewport in {"laptop": LAPTOP, "phone": PHONE}.items():
            page.set_viewport_size(viewport)
            page.screenshot(path=Path(folder, f"{condition}-{name}.png"), full_page=True)
        page.set_viewport_size(own)


def is_drawn(page, selector, part):
    return until(lambda: page.locator(selector).evaluate(PIXELS, part) > 20, 60)


def test_each_state_has_its_reason_and_a_file_can_be_followed_and_downloaded(
    visit, serve, tmp_path
):
    data = np.random.default_rng(0).bytes(60_000)
    samples = burst(MARKUP, data)
    with serve(*WEB, "--listen=0") as (_, url):
        page = visit(url)
        shows(page, "No daemon", "Nothing listens at ipc://socket")
        with receiving(tmp_path) as radio:
            shows(page, "No radio", "no device found")
            expect(page.locator("#facts li")).to_have_text(
                ["2.4 GHz", "gain 40 dB", "Authentication on"]
            )
            radio.play(empty_sky())
            shows(page, "Searching", "No UAV is heard, and no jammer")
            radio.play(jammer_alone())
            shows(page, "Jammed beyond reach", "Only a tone jammer")
            radio.play(burst("forged.bin", data, key=b"another key altogether"))
            shows(page, "Wrong key", "none carries our key")

            radio.play(samples[: len(samples) // 2])
            shows(page, "Locked", r"through an OFDM jammer that is \d+ dB louder")
            row = page.locator("#file-list li")
            expect(row).to_contain_text(re.compile(r"[3-7]\d%"))
            expect(row.locator(".name")).to_contain_text("img src=x onerror=alert(1)")
            expect(row.get_by_role("link")).to_be_hidden()
            expect(page.locator("#throughput .value")).to_have_text(re.compile(r"[345]\d\dkbit/s"))
            expect(page.locator("#emitters h3")).to_have_text(
                [re.compile("UAV"), re.compile("Jammer")]
            )
            for selector in (
                "#spectrum",
                "#constellation",
                "#chart-rate",
                "[data-role=uav] canvas",
            ):
                assert is_drawn(page, selector, BLUE)
            for selector in ("#spectrum", "#waterfall-received", "[data-role=jammer] canvas"):
                assert is_drawn(page, selector, RED)

            radio.play(samples)
            expect(row.get_by_role("link")).to_be_visible()
            with page.expect_download() as download:
                row.get_by_role("link").click()
            assert download.value.path().read_bytes() == data
            radio.play(None)
            shows(page, "No radio", "no device found")
            expect(page.locator("#throughput .value")).to_have_text("\N{EN DASH}")

            with serve(*WEB, "--listen=0") as (_, other_url):
                latecomer = visit(other_url, PHONE)
                shows(latecomer, "No radio", "no device found")
                expect(latecomer.locator("#events")).to_contain_text("has arrived")
                expect(latecomer.get_by_role("link", name="Download")).to_be_visible()
                latecomer.close()
        shows(page, "No daemon", "stopped|Nothing listens")

        with receiving(tmp_path, buffer_s=0.2) as radio:
            radio.flooding = True
            radio.play(samples)
            shows(page, "Overloaded", "drops the rest")
            expect(page.locator("#events")).to_contain_text("the daemon has restarted")
            radio.flooding = False


def test_the_page_outlives_its_server_and_shows_four_emitters_and_any_text(visit, serve):
    outdoors = {"doppler_spread_hz": 80, "scattered_share": 0.25, "distortion_db": -24}
    paths = [{"doppler_hz": 400, "delay_samples": 19.8, "gain": [1, 0]}]
    paths += [{"doppler_hz": -250, "delay_samples": 1.3, "gain": [0, 0.4]}]
    emitters = [
        {"id": n, "role": role, "power_db": 5 * n, "modulation": kind, "paths": paths, **outdoors}
        for n, (role, kind) in enumerate(
            [("uav", "qpsk"), ("jammer", "bpsk"), ("jammer", "16qam"), (MARKUP, MARKUP)]
        )
    ]
    status = {
        "condition": "locked",
        "reason": MARKUP,
        "source": MARKUP,
        "block_samples": 20,
        "transfers": [{"name": MARKUP + "x" * 200, "fraction_done": 0.5, "time_left_s": 300}],
        "recent_events": [{"number": 0, "kind": MARKUP, "message": MARKUP}],
    }

    sweep = {"kind": "sweep", "over_uav_db": 20, "duty": 0.5, "cancelled_db": 31}
    stats = {"jammer": "sweep", "sjr_db": -20, "interference": [sweep, {"kind": MARKUP}]}
    bodies = {"channel": {"emitters": emitters}, "stats": stats | {"antennas": 2}, "status": status}

    def publish_until(selector, words):
        def is_shown():
            for topic, body in bodies.items():
                header = {"version": 1, "type": topic, "seq": 0} | body
                daemon.send_multipart([topic.encode(), to_json(header), b""])
            return words in page.locator(selector).inner_text()

        until(is_shown, 60)

    with zmq.Context() as context, context.socket(zmq.PUB) as daemon:
        daemon.bind("ipc://socket")
        with serve(*WEB, "--listen=0") as (server, url):
            page = visit(url, PHONE)
            publish_until("#emitters", "16-QAM · Doppler spread 80 Hz · 25% scattered · distortion")
            publish_until("#emitters", "Jammer 2, 10 dB louder")
            for selector in ("#reason", "#source", "#file-list", "#events", "#emitters"):
                publish_until(selector, MARKUP)
            publish_until("#jammer-list", "20 dB above the UAV · 50% duty · cancelled by 31 dB")
            publish_until("#jammer", "Sweep +1")
            publish_until("#facts", "2 antennas")
            publish_until("#file-list", "5 min left")
            assert page.locator("img").count() == 0
            assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
            server.terminate()
            assert (server.wait(30), server.stderr.read()) == (0, b"")
        shows(page, "No connection", "Trying again")
        with serve(*WEB, f"--listen={urlsplit(url).port}"):
            publish_until("#reason", MARKUP)


def test_the_demo_tells_its_story_and_leaves_nothing_behind(visit, serve, tmp_path):
    with serve("demo", "--web", "--listen=0", env=os.environ | {"TMPDIR": tmp_path}) as (demo, url):
        page = visit(url)
        expect(page.locator("#events")).to_contain_text("telemetry-1.bin has arrived")
        expect(page.locator("#events")).to_contain_text("jammer")
        expect(page.locator("#file-list")).to_contain_text(
            re.compile("survey-1.*(s left|arrived)", re.S)
        )
        demo.terminate()
        assert demo.wait(30) == 0
    assert list(tmp_path.iterdir()) == []
