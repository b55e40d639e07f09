// Numbers in words.

const minus = (text) => text.replace(/^-(?=0(\.0*)?$)/, "").replace(/^-/, "−");

export const known = (value) => typeof value === "number";
export const fixed = (value, digits = 0) => minus(value.toFixed(digits));
export const brief = (value) => minus(String(Number(value.toPrecision(10))));
export const count = (value) => value.toLocaleString("en");
export const percent = (share) => `${Math.floor(100 * share + 1e-9)}%`;
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** The value and its unit, with the SI prefix that leaves one to three digits before the point. */
export function scaled(value, unit, digits = 3) {
  const rounded = Number(value.toPrecision(digits));
  const power = Math.min(3, Math.max(0, Math.floor(Math.log10(Math.abs(rounded) || 1) / 3)));
  return [brief(rounded / 1000 ** power), ["", "k", "M", "G"][power] + unit];
}

export const bytes = (size) => scaled(size, "B").join(" ");

export function duration(seconds) {
  if (seconds < 90) return `${Math.ceil(seconds)} s`;
  if (seconds < 90 * 60) return `${Math.round(seconds / 60)} min`;
  if (seconds < 48 * 3600) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86400)} days`;
}

/** The time of day, with the date if that is not today's. */
export function moment(unixSeconds) {
  const date = new Date(1000 * unixSeconds);
  const time = date.toLocaleTimeString([], { hourCycle: "h23" });
  if (date.toDateString() === new Date().toDateString()) return time;
  return `${date.toLocaleDateString([], { month: "short", day: "numeric" })} ${time}`;
}
