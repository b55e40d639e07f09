// Listens to the server, and hands each update to the part of the page that shows it.

import { addSymbols, drawConstellation } from "./constellation.js";
import { byId } from "./dom.js";
import { drawEmitters } from "./emitters.js";
import { showEvents } from "./events.js";
import { showFiles } from "./files.js";
import { addPoint, drawHistory, setHistory, setSpan } from "./history.js";
import { addSpectrum, drawSpectrum } from "./spectrum.js";
import { showSummary } from "./summary.js";

const SILENT_MS = 5000; // The server sends a point each second, whatever the daemon does.
const RETRY_MS = 1000;
const OFFLINE = {
  condition: "offline",
  label: "no connection",
  reason: "The page's server does not answer, or has too many viewers. Trying again.",
  receiving: false,
  figures: {},
  emitters: [],
  jammers: [],
};

let state = OFFLINE;
let transfers = [];
let folder;
let stream;
let timer;

const drawAir = () => drawEmitters(state);
const drawFiles = () => showFiles(transfers, folder);
const due = new Set();

/** Draws once in the next frame, however many updates come before it. */
function redraw(...parts) {
  if (!due.size) requestAnimationFrame(drawWhatIsDue);
  parts.forEach((part) => due.add(part));
}

function drawWhatIsDue() {
  const parts = [...due];
  due.clear();
  parts.forEach((draw) => draw());
}

function setState(latest) {
  state = latest;
  showSummary(state);
  redraw(drawAir);
}

const UPDATES = {
  state: [setState],
  events: [showEvents],
  transfers: [(latest) => (transfers = latest), drawFiles],
  folder: [(latest) => (folder = latest), drawFiles],
  history: [setHistory, drawHistory],
  point: [addPoint, drawHistory],
  spectrum: [addSpectrum, drawSpectrum],
  constellation: [addSymbols, drawConstellation],
};

function after(milliseconds, action) {
  clearTimeout(timer);
  timer = setTimeout(action, milliseconds);
}

function connect() {
  stream?.close();
  clearTimeout(timer);
  // A hidden tab would cost the daemon time, and use one of a browser's six connections.
  if (document.hidden) {
    document.title = "cu-receiver";
    return;
  }
  stream = new EventSource("live");
  stream.onerror = lost;
  after(SILENT_MS, lost);
  for (const [name, [take, draw]] of Object.entries(UPDATES)) {
    stream.addEventListener(name, (event) => {
      after(SILENT_MS, lost);
      take(JSON.parse(event.data));
      if (draw) redraw(draw);
    });
  }
}

/** A browser retries by itself after some faults, but not after a refusal or mere silence. */
function lost() {
  stream.close();
  setState(OFFLINE);
  after(RETRY_MS, connect);
}

const drawPictures = () => redraw(drawSpectrum, drawConstellation, drawAir, drawHistory);

for (const button of byId("spans").children) {
  button.addEventListener("click", () => {
    for (const other of byId("spans").children)
      other.setAttribute("aria-pressed", other === button);
    setSpan(Number(button.dataset.seconds));
    redraw(drawHistory);
  });
}
new ResizeObserver(drawPictures).observe(document.body);
matchMedia("(prefers-color-scheme: light)").addEventListener("change", drawPictures);
document.addEventListener("visibilitychange", connect);
connect();
