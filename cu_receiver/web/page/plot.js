// Axes on a canvas, which is sized to its box and to the screen's pixels.

import { brief } from "./format.js";

const MAX_TICKS = 50;

/** Round values between `low` and `high`: about `wanted` of them. */
export function ticks(low, high, wanted) {
  const rough = (high - low) / Math.max(1, wanted);
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough * 0.999);
  const first = Math.ceil(low / step);
  const length = Math.min(MAX_TICKS, Math.floor(high / step) - first + 1);
  return Array.from({ length }, (_, index) => (first + index) * step);
}

export class Plot {
  /** `xRange` and `yRange` are [low, high]. Making a plot clears its canvas. */
  constructor(canvas, xRange, yRange, margins = {}) {
    const { left = 38, right = 8, top = 8, bottom = 20 } = margins;
    const { clientWidth, clientHeight } = canvas;
    const [width, height] = [clientWidth, clientHeight].map((it) =>
      Math.round(it * devicePixelRatio),
    );
    if (canvas.width !== width || canvas.height !== height)
      Object.assign(canvas, { width, height });
    Object.assign(this, { xRange, yRange, left, top });
    this.right = clientWidth - right;
    this.bottom = clientHeight - bottom;
    this.style = getComputedStyle(canvas);
    this.pen = canvas.getContext("2d");
    this.pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    this.pen.clearRect(0, 0, clientWidth, clientHeight);
    this.pen.font = `11px ${this.style.fontFamily}`;
    this.pen.lineJoin = this.pen.lineCap = "round";
  }

  get width() {
    return this.right - this.left;
  }

  x(value) {
    const [low, high] = this.xRange;
    return this.left + ((value - low) / (high - low)) * this.width;
  }

  y(value) {
    const [low, high] = this.yRange;
    const share = Math.min(1, Math.max(0, (value - low) / (high - low)));
    return this.bottom - share * (this.bottom - this.top);
  }

  /** Draws with one of the style sheet's colours. */
  use(colour, opacity = 1) {
    this.pen.strokeStyle = this.pen.fillStyle = this.style.getPropertyValue(`--${colour}`);
    this.pen.globalAlpha = opacity;
    return this.pen;
  }

  text(words, x, y, align = "center", colour = "faint") {
    Object.assign(this.use(colour), { textAlign: align, textBaseline: "middle" });
    this.pen.fillText(words, x, y);
  }

  xAxis(values, label = brief, drop = 12) {
    for (const value of values) {
      const x = Math.round(this.x(value));
      const half = this.pen.measureText(label(value)).width / 2;
      this.use("grid").fillRect(x, this.top, 1, this.bottom - this.top);
      this.text(
        label(value),
        Math.min(x, this.pen.canvas.clientWidth - half - 1),
        this.bottom + drop,
      );
    }
  }

  yAxis(values, label = brief) {
    for (const value of values) {
      const y = Math.round(this.y(value));
      this.use("grid").fillRect(this.left, y, this.width, 1);
      this.text(label(value), this.left - 6, y, "right");
    }
  }

  /** A line through [x, y] points, shaded down to the axis if `shade` is above 0. */
  line(points, colour, shade = 0) {
    if (!points.length) return;
    const path = new Path2D();
    for (const [x, y] of [points[0], ...points]) path.lineTo(this.x(x), this.y(y));
    this.use(colour).lineWidth = 1.5;
    this.pen.stroke(path);
    path.lineTo(this.x(points.at(-1)[0]), this.bottom);
    path.lineTo(this.x(points[0][0]), this.bottom);
    this.use(colour, shade).fill(path);
  }

  dot(x, y, radius) {
    this.pen.beginPath();
    this.pen.arc(this.x(x), this.y(y), radius, 0, 2 * Math.PI);
    this.pen.fill();
  }

  notice(words) {
    this.pen.font = `13px ${this.style.fontFamily}`;
    this.text(words, (this.left + this.right) / 2, (this.top + this.bottom) / 2);
  }
}
