// The events, newest first. A run of like ones takes one line.

import { byId, fillList, write } from "./dom.js";
import { moment } from "./format.js";

const GOOD = ["lock", "jammer_end", "source_up", "caught_up", "file"];
const BAD = ["loss", "jammer_onset", "gap", "ambiguous", "source_waiting", "problem", "overloaded"];
// The messages of these kinds only describe the source.
const PREFIXES = new Map([
  ["source_up", "Receiving from "],
  ["retuned", "Retuned "],
]);

export function showEvents(events) {
  const lines = [];
  for (const event of events) {
    const last = lines.at(-1);
    if (last?.message === event.message)
      Object.assign(last, { time: event.time, times: last.times + 1 });
    else lines.push({ ...event, key: `${event.time} ${event.message}`, times: 1 });
  }
  fillList(
    byId("events"),
    "event-row",
    lines.reverse(),
    (line) => line.key,
    (row, line) => {
      row.classList.toggle("good", GOOD.includes(line.kind));
      row.classList.toggle("bad", BAD.includes(line.kind));
      row.classList.toggle("file", line.kind === "file");
      write(row.querySelector("time"), moment(line.time));
      const text = (PREFIXES.get(line.kind) ?? "") + line.message;
      write(row.querySelector(".text"), line.times > 1 ? `${text} (${line.times} times)` : text);
    },
  );
}
