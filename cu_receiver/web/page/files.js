// Files under way, then those that have arrived.

import { byId, fillList, write } from "./dom.js";
import { bytes, count, duration, known, moment, percent } from "./format.js";

/** `folder` lists what can be downloaded, and is null if the server was given no folder. */
export function showFiles(transfers, folder) {
  const saved = (folder?.files ?? []).map((file) => ({ ...file, complete: true, saved: true }));
  const names = new Set(saved.map((file) => file.name));
  // A file is saved under another name if its own is taken or unsafe.
  const others = transfers
    .filter((file) => file.complete)
    .map((file) => ({ ...file, name: file.path?.split("/").at(-1) ?? file.name }))
    .filter((file) => !names.has(file.name));
  const arrived = [...saved, ...others].sort((a, b) => b.time - a.time);
  const files = [...transfers.filter((file) => !file.complete), ...arrived];
  const keyOf = (file) => (file.complete ? `arrived ${file.name}` : file.transfer_id);
  fillList(byId("file-list"), "file-row", files, keyOf, fill);
  write(byId("file-note"), note(files, arrived, folder));
}

function fill(row, file) {
  const [link, bar] = [row.querySelector("a"), row.querySelector("progress")];
  write(
    row.querySelector(".name"),
    file.name === file.transfer_id ? "Name not heard yet" : file.name,
  );
  write(row.querySelector(".amount"), file.complete ? "" : percent(file.fraction_done));
  write(row.querySelector(".note"), `${bytes(file.size_bytes)} · ${fate(file)}`);
  row.classList.toggle("paused", Boolean(file.paused));
  bar.hidden = file.complete;
  bar.value = file.fraction_done ?? 1;
  link.hidden = !file.saved;
  if (file.saved) link.href = `files/${encodeURIComponent(file.name)}`;
}

function fate(file) {
  if (file.complete) return known(file.time) ? `arrived ${moment(file.time)}` : "arrived";
  if (file.paused) return "paused until more is heard";
  return known(file.time_left_s) ? `${duration(file.time_left_s)} left` : "arriving";
}

function note(files, arrived, folder) {
  if (folder?.error) return `No downloads. ${folder.error}`;
  if (folder?.count > folder?.files.length)
    return `The newest ${folder.files.length} of ${count(folder.count)}.`;
  if (arrived.length && folder === null)
    return "For downloads, start cu-receiver web with --files-dir.";
  return files.length ? "" : "No file has been heard yet.";
}
