// What the timeline and the charts share.

const style = getComputedStyle(document.documentElement);
const colour = (name) => style.getPropertyValue(`--${name}`);

export const INK = colour("ink");
export const FAINT = colour("faint");
export const RULE = colour("rule");
export const STRIPE = colour("stripe");
export const SUCCESS = colour("success");
export const FAILED = colour("failed");
export const CHOSEN = colour("chosen");

const wholeNumbers = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const shortNumbers = new Intl.NumberFormat("en", { notation: "compact" });

/** As in 12,345. */
export const whole = (number) => wholeNumbers.format(number);

/** As in 12K. */
export const short = (number) => (number < 1000 ? String(number) : shortNumbers.format(number));

/** Empties the canvas, and gives a pen that counts in CSS pixels. */
export function freshPen(canvas, height) {
  const scale = Math.min(window.devicePixelRatio, 2);
  const width = canvas.clientWidth;
  if (canvas.width !== Math.round(width * scale) || canvas.height !== Math.round(height * scale)) {
    canvas.style.height = `${height}px`;
    canvas.width = Math.round(width * scale);
    canvas.height = Math.round(height * scale);
  }
  const pen = canvas.getContext("2d");
  pen.setTransform(scale, 0, 0, scale, 0, 0);
  pen.clearRect(0, 0, width, height);
  pen.font = "12px system-ui, sans-serif";
  pen.textBaseline = "middle";
  return pen;
}

/** Text that is wider than `maxWidth` is squeezed. */
export function write(pen, text, x, y, colour = INK, align = "center", maxWidth = undefined) {
  pen.fillStyle = colour;
  pen.textAlign = align;
  pen.fillText(text, x, y, maxWidth);
}

export function fill(pen, colour, x, y, width, height) {
  pen.fillStyle = colour;
  pen.fillRect(x, y, width, height);
}

export function line(pen, points, colour, width = 1, dashes = []) {
  pen.strokeStyle = colour;
  pen.lineWidth = width;
  pen.setLineDash(dashes);
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
  pen.stroke();
}

export function cross(pen, x, y, radius) {
  line(pen, [[x - radius, y - radius], [x + radius, y + radius]], INK, 1.5);
  line(pen, [[x - radius, y + radius], [x + radius, y - radius]], INK, 1.5);
}
