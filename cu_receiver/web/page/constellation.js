// The UAV's equalised symbols. Older batches fade, as on an oscilloscope.

import { byId } from "./dom.js";
import { Plot } from "./plot.js";

const OPACITIES = [0.5, 0.25, 0.12];
const REACH = 1.7; // The outer points of 4-PAM lie at 1.34.

let batches = [];

/** `values` holds the real and the imaginary part of each symbol in turn. */
export function addSymbols(values) {
  batches = values.length ? [values, ...batches].slice(0, OPACITIES.length) : [];
}

export function drawConstellation() {
  const canvas = byId("constellation");
  const side = Math.min(canvas.clientWidth - 24, canvas.clientHeight - 20);
  const spare = canvas.clientWidth - side;
  const margins = {
    left: spare / 2 + 8,
    right: spare / 2 - 8,
    top: (canvas.clientHeight - 20 - side) / 2,
    bottom: (canvas.clientHeight + 20 - side) / 2,
  };
  const plot = new Plot(canvas, [-REACH, REACH], [-REACH, REACH], margins);
  if (!batches.length) return plot.notice("No UAV");
  plot.xAxis([-1, 0, 1]);
  plot.yAxis([-1, 0, 1]);
  batches.forEach((values, age) => {
    const pen = plot.use("cancelled", OPACITIES[age]);
    for (let index = 0; index < values.length; index += 2) {
      const [real, imaginary] = [values[index], values[index + 1]];
      if (Math.abs(real) > REACH || Math.abs(imaginary) > REACH) continue;
      pen.fillRect(plot.x(real) - 1, plot.y(imaginary) - 1, 2, 2);
    }
  });
}
