// A line for each jammer, and a delay-Doppler picture of each emitter of the link's waveform.

import { byId, fillList, write } from "./dom.js";
import { brief, capital, fixed, known, percent } from "./format.js";
import { Plot, ticks } from "./plot.js";

const NAMES = { uav: "UAV", jammer: "Jammer", unknown: "Unidentified" };
const MODULATIONS = { bpsk: "BPSK", "4pam": "4-PAM", qpsk: "QPSK", "16qam": "16-QAM" };
const DOPPLER_STEP_HZ = 500; // The axes move in steps, so that the paths are what is seen to move.
const DYNAMIC_RANGE_DB = 25;

export function drawEmitters(state) {
  fillList(
    byId("jammer-list"),
    "jammer-row",
    state.jammers,
    (jammer) => state.jammers.indexOf(jammer),
    (row, jammer) => {
      write(row.querySelector("strong"), capital(jammer.name));
      write(row.querySelector("span"), jammer.facts.join(" · "));
    },
  );
  const emitters = [...state.emitters].sort(
    (a, b) => (b.role === "uav") - (a.role === "uav") || a.id - b.id,
  );
  const uav = emitters.find((emitter) => emitter.role === "uav");
  fillList(
    byId("emitters"),
    "emitter-panel",
    emitters,
    (emitter) => emitter.id,
    (panel, emitter) => {
      const namesakes = emitters.filter((other) => other.role === emitter.role);
      const number = namesakes.length > 1 ? ` ${namesakes.indexOf(emitter) + 1}` : "";
      panel.dataset.role = emitter.role;
      write(
        panel.querySelector("h3"),
        `${NAMES[emitter.role] ?? emitter.role}${number}${level(emitter, uav)}`,
      );
      write(panel.querySelector(".note"), facts(emitter).join(" · "));
      drawPaths(panel.querySelector("canvas"), emitter, state.block_samples);
    },
  );
  const quiet = state.receiving
    ? "Nothing is sending the link's waveform."
    : "Nothing is being received.";
  write(byId("air-note"), emitters.length ? "" : quiet);
}

function level(emitter, uav) {
  if (!known(emitter.power_db)) return "";
  if (emitter === uav || !known(uav?.power_db)) return ` at ${fixed(emitter.power_db)} dB`;
  const excess = emitter.power_db - uav.power_db;
  return `, ${fixed(Math.abs(excess))} dB ${excess < 0 ? "weaker" : "louder"}`;
}

function facts(emitter) {
  return [
    MODULATIONS[emitter.modulation] ?? emitter.modulation,
    emitter.doppler_spread_hz > 0 && `Doppler spread ${fixed(emitter.doppler_spread_hz)} Hz`,
    emitter.scattered_share >= 0.01 && `${percent(emitter.scattered_share)} scattered`,
    known(emitter.distortion_db) && `distortion ${fixed(emitter.distortion_db)} dB`,
  ].filter(Boolean);
}

function drawPaths(canvas, emitter, period) {
  const paths = emitter.paths.filter((path) =>
    [path.doppler_hz, path.delay_samples, path.power_db].every(known),
  );
  if (!paths.length) return new Plot(canvas, [0, 1], [0, 1]).notice("No distinct path");
  // Delays are known only modulo a block, so they are drawn from the strongest path's.
  const delays = paths.map((path) => {
    const delay = path.delay_samples - paths[0].delay_samples;
    return period ? delay - period * Math.round(delay / period) : delay;
  });
  const dopplers = paths.map((path) => path.doppler_hz);
  const step = (round, hertz) => DOPPLER_STEP_HZ * round(hertz / DOPPLER_STEP_HZ);
  const plot = new Plot(
    canvas,
    [Math.floor(Math.min(...delays) - 0.6), Math.max(3, Math.ceil(Math.max(...delays) + 0.6))],
    [step(Math.floor, Math.min(...dopplers) - 200), step(Math.ceil, Math.max(...dopplers) + 200)],
    { left: Math.abs(dopplers[0]) > 5000 ? 72 : 56, bottom: 32 },
  );
  plot.xAxis(ticks(...plot.xRange, Math.min(plot.xRange[1] - plot.xRange[0], 6)));
  plot.yAxis(ticks(...plot.yRange, 5), (hertz) => (hertz ? `${brief(hertz / 1000)} kHz` : "0"));
  plot.text("delay, samples", (plot.left + plot.right) / 2, plot.bottom + 25);
  drawScatter(plot, emitter, paths);
  paths.forEach((path, index) => {
    const strength = Math.min(
      1,
      Math.max(0, 1 + (path.power_db - paths[0].power_db) / DYNAMIC_RANGE_DB),
    );
    plot.use("ink", 0.2);
    plot.dot(delays[index], path.doppler_hz, 5 + 8 * strength ** 2);
    plot.use("ink");
    plot.dot(delays[index], path.doppler_hz, 2 + 4.5 * strength ** 2);
  });
}

/** Scatter has no one delay: a band as wide as the Doppler spread, darker the more there is of it. */
function drawScatter(plot, { doppler_spread_hz: spread, scattered_share: share }, paths) {
  if (!(spread > 0 && share > 0)) return;
  const sum = (term) =>
    paths.reduce((total, path) => total + term(path) * 10 ** (path.power_db / 10), 0);
  const mean = sum((path) => path.doppler_hz) / sum(() => 1);
  const top = plot.y(mean + spread);
  plot
    .use("ink", 0.3 * Math.sqrt(share))
    .fillRect(plot.left, top, plot.width, plot.y(mean - spread) - top);
}
