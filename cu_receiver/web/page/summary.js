// The state with its reason, and the four figures under it.

import { byId, make, write } from "./dom.js";
import { brief, capital, count, duration, fixed, known, scaled } from "./format.js";
import { LEAST_BER } from "./history.js";

export function showSummary(state) {
  const { figures } = state;
  document.body.dataset.condition = state.condition;
  document.body.classList.toggle("receiving", state.receiving);
  document.title = `${capital(state.label)} · cu-receiver`;
  write(byId("condition"), capital(state.label));
  write(byId("reason"), state.reason);
  byId("facts").replaceChildren(...facts(state));
  write(byId("source"), footer(state).join(" · "));

  const { throughput_bps, goodput_bps, snr_db, input_power_db, estimated_ber, frames_lost } =
    figures;
  tile(
    "throughput",
    known(throughput_bps) && scaled(throughput_bps, "bit/s"),
    known(goodput_bps) && `goodput ${scaled(goodput_bps, "bit/s").join(" ")}`,
  );
  tile("jammer", ...jammer(state));
  byId("jammer").classList.toggle("on", Boolean(figures.jammer));
  tile(
    "snr",
    known(snr_db) && [fixed(snr_db, 1), "dB"],
    known(input_power_db) && `input level ${fixed(input_power_db)} dB`,
  );
  tile(
    "ber",
    known(estimated_ber) && [errorRate(estimated_ber), ""],
    known(frames_lost) && `${count(frames_lost)} frame${frames_lost === 1 ? "" : "s"} lost in all`,
  );
}

function tile(id, amount, note) {
  const [value, unit] = amount || ["–", ""];
  byId(id).querySelector(".value").replaceChildren(value, make("small", unit));
  write(byId(id).querySelector(".note"), note || "");
}

function jammer({ figures, jammers, receiving }) {
  if (!figures.jammer) return [receiving && ["None", ""], ""];
  // A daemon of the first release lists no jammers.
  const kind = jammers[0]?.name ?? figures.jammer.replace("ofdm", "OFDM");
  const name = capital(kind) + (jammers.length > 1 ? ` +${jammers.length - 1}` : "");
  if (!known(figures.sjr_db)) return [[name, ""], "UAV not heard"];
  const relation = figures.sjr_db < 0 ? "dB louder" : "dB weaker";
  return [
    [fixed(Math.abs(figures.sjr_db)), relation],
    `${name}, SJR ${fixed(figures.sjr_db, 1)} dB`,
  ];
}

function errorRate(ber) {
  const text = ber < LEAST_BER ? `< ${LEAST_BER}` : ber.toExponential(1);
  return text.replace("-", "−");
}

function facts({ frequency_hz, gain_db, authenticated, antennas, figures }) {
  return [
    known(frequency_hz) && make("li", scaled(frequency_hz, "Hz", 8).join(" ")),
    known(gain_db) && make("li", `gain ${brief(gain_db)} dB`),
    antennas && make("li", antennas, figures.live_antennas < figures.antennas ? "warning" : ""),
    authenticated === true && make("li", "Authentication on"),
    authenticated === false && make("li", "Authentication off", "warning"),
  ].filter(Boolean);
}

function footer({ source, uptime_s, figures }) {
  return [
    "cu-receiver",
    source,
    known(uptime_s) && `up for ${duration(uptime_s)}`,
    known(figures.latency_s) && `latency ${fixed(figures.latency_s, 1)} s`,
    figures.lost_samples > 0 && `${count(figures.lost_samples)} samples lost`,
  ].filter(Boolean);
}
