// The spectrum and the two waterfalls, which share one scale so that they can be compared.

import { byId, write } from "./dom.js";
import { brief, fixed } from "./format.js";
import { Plot, ticks } from "./plot.js";

const ROW_MS = 200; // The daemon's pace.
const ROWS = 150; // 30 s
const MAX_HELD_ROWS = 5; // A spectrum stands in for late ones this long. After that rows are blank.
const SMOOTHING = 0.5; // The newest spectrum's share of the curve.
const LEAST_RANGE_DB = 40; // So that an empty band looks dark.
const MOST_RANGE_DB = 80;
const SIDES = ["received", "cancelled"];
// From dark to bright, so that it reads in grey too.
const STOPS = [
  [6, 7, 20],
  [32, 32, 110],
  [118, 44, 140],
  [206, 72, 100],
  [250, 150, 60],
  [255, 244, 190],
];

const PALETTE = Array.from({ length: 256 }, (_, level) => {
  const place = (level / 256) * (STOPS.length - 1);
  const [from, to] = [STOPS[Math.floor(place)], STOPS[Math.floor(place) + 1]];
  return [...from.map((part, index) => part + (place % 1) * (to[index] - part)), 255];
});

let rows = []; // The newest first; null where nothing came.
let rowsUntil = 0;
let curve = null;

export function addSpectrum(spectrum) {
  if (curve?.received.length !== spectrum.received.length) [rows, curve] = [[], spectrum];
  const now = Math.floor(performance.now() / ROW_MS);
  const missed = rows.length ? Math.min(ROWS, now - rowsUntil - 1) : 0;
  if (missed < 0) rows.shift();
  const filler = Array(Math.max(0, missed)).fill(missed > MAX_HELD_ROWS ? null : spectrum);
  rows = [spectrum, ...filler, ...rows].slice(0, ROWS);
  rowsUntil = now;
  const blend = (side) =>
    spectrum[side].map((db, bin) => curve[side][bin] + SMOOTHING * (db - curve[side][bin]));
  curve = { ...spectrum, received: blend("received"), cancelled: blend("cancelled") };
  spectrum.low = Math.min(...spectrum.cancelled, ...spectrum.received);
  spectrum.high = Math.max(...spectrum.cancelled, ...spectrum.received);
}

export function drawSpectrum() {
  paint(byId("scale"), 256, 1, (level) => level);
  if (!curve) return new Plot(byId("spectrum"), [0, 1], [0, 1]).notice("No samples yet");
  const heard = rows.filter(Boolean);
  const peak = 10 * Math.ceil(Math.max(...heard.map((row) => row.high)) / 10 + 0.1);
  const floor = 10 * Math.floor(Math.min(...heard.map((row) => row.low)) / 10);
  const low = Math.max(peak - MOST_RANGE_DB, floor);
  const high = Math.max(peak, low + LEAST_RANGE_DB);
  const bins = curve.received.length;
  const kilohertz = (bin) => (curve.first_hz + bin * curve.step_hz) / 1000;

  const plot = new Plot(byId("spectrum"), [kilohertz(0), kilohertz(bins - 1)], [low, high], {
    left: 50,
  });
  plot.xAxis(ticks(...plot.xRange, Math.min(8, plot.width / 60)), (value) =>
    value ? `${brief(value)} kHz` : "0",
  );
  plot.yAxis(ticks(low, high, 5), (value) => `${brief(value)} dB`);
  for (const side of SIDES) {
    plot.line(
      curve[side].map((db, bin) => [kilohertz(bin), db]),
      side,
      0.1,
    );
    paint(byId(`waterfall-${side}`), bins, ROWS, (bin, row) => {
      return rows[row] ? (255 * (rows[row][side][bin] - low)) / (high - low) : 0;
    });
  }
  write(byId("scale-low"), fixed(low));
  write(byId("scale-high"), `${fixed(high)} dB`);
}

/** One pixel for each level from 0 to 255. The browser stretches the picture to its box. */
function paint(canvas, width, height, levelAt) {
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const image = new ImageData(width, height);
  const pixels = image.data;
  for (let y = 0, at = 0; y < height; y++) {
    for (let x = 0; x < width; x++) {
      const colour = PALETTE[Math.min(255, Math.max(0, levelAt(x, y) | 0))];
      for (let part = 0; part < 4; part++) pixels[at++] = colour[part];
    }
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
}
