// The last hour, at a point a second: [time, condition, throughput, goodput, SNR, SJR, BER].

import { byId } from "./dom.js";
import { brief, known } from "./format.js";
import { Plot, ticks } from "./plot.js";

export const LEAST_BER = 1e-7; // A few seconds of bits cannot show less.

const KEPT_POINTS = 3600;
const BREAK_S = 2.5; // Points farther apart than this are not joined.
const TIME_STEPS_S = [15, 30, 60, 120, 300, 600, 1200, 1800];
const MOODS = { locked: "good", searching: "wait", starting: "wait" };

let points = [];
let longestS = 3600;

export function setHistory(all) {
  points = all;
}

export function addPoint(point) {
  points = [...points.slice(1 - KEPT_POINTS), point];
}

export function setSpan(seconds) {
  longestS = seconds;
}

export function drawHistory() {
  const now = points.at(-1)?.[0] ?? 0;
  const shown = points
    .filter(([time]) => now - time <= longestS)
    .map(([time, ...rest]) => [time - now, ...rest]);
  // The axis grows with what there is, so that the first minutes are not a sliver.
  const spanS = Math.min(longestS, 60 * Math.max(1, Math.ceil(-(shown[0]?.[0] ?? 0) / 60)));
  const column = (index, convert = (value) => value) =>
    shown.filter((point) => known(point[index])).map((point) => [point[0], convert(point[index])]);
  const values = (...series) => series.flat().map(([, value]) => value);

  const [throughput, goodput] = [2, 3].map((index) => column(index, (bps) => bps / 1000));
  const rate = chart("chart-rate", shown, spanS, [0, 1.25 * Math.max(1, ...values(throughput))]);
  rate.yAxis(ticks(...rate.yRange, 4));
  trace(rate, throughput, "cancelled", 0.1);
  trace(rate, goodput, "good");

  const [snr, sjr] = [column(4), column(5)];
  const tens = values(snr, sjr).map((db) => db / 10);
  const range = [
    10 * Math.floor(Math.min(0.2, ...tens) - 0.2),
    10 * Math.ceil(Math.max(1, ...tens) + 0.2),
  ];
  const ratio = chart("chart-ratio", shown, spanS, range);
  ratio.yAxis(ticks(...range, 4));
  trace(ratio, snr, "cancelled");
  trace(ratio, sjr, "received");

  const floor = Math.log10(LEAST_BER);
  const ber = chart("chart-ber", shown, spanS, [floor - 0.4, 0]);
  ber.yAxis([floor, -5, -3, -1], (power) => `${power === floor ? "≤" : ""}1e${brief(power)}`);
  trace(
    ber,
    column(6, (value) => Math.log10(Math.max(LEAST_BER, value))),
    "cancelled",
  );
}

function chart(id, shown, spanS, range) {
  const plot = new Plot(byId(id), [-spanS, 0], range, { left: 44, bottom: 26 });
  const stepS = TIME_STEPS_S.find((step) => (plot.width * step) / spanS > 62) ?? spanS;
  const times = Array.from({ length: Math.floor(spanS / stepS) + 1 }, (_, index) => -index * stepS);
  plot.xAxis(
    times,
    (s) => (s ? (stepS < 60 ? `${brief(s)} s` : `${brief(s / 60)} min`) : "now"),
    19,
  );
  // Trouble is drawn last, and at least a pixel wide, so that a short spell still shows in an hour.
  for (const mood of ["good", "wait", "bad"]) {
    const pen = plot.use(mood);
    for (const [time, condition] of shown) {
      if ((MOODS[condition] ?? "bad") !== mood) continue;
      const from = Math.floor(plot.x(Math.max(-spanS, time - 1)));
      pen.fillRect(from, plot.bottom + 4, Math.max(1, Math.ceil(plot.x(time)) - from), 4);
    }
  }
  return plot;
}

function trace(plot, series, colour, shade = 0) {
  let start = 0;
  series.forEach(([time], index) => {
    if (series[index + 1]?.[0] - time < BREAK_S) return;
    plot.line(series.slice(start, index + 1), colour, shade);
    start = index + 1;
  });
}
