// A chart with a line for each node. A few lines are named, and the others are the background.

import { FAINT, INK, RULE, cross, freshPen, line, short, whole, write } from "./drawing.js";

// In pixels.
const HEIGHT = 180;
const LEFT = 40;
const RIGHT = 84;
const TOP = 10;
const BOTTOM = HEIGHT - 34;
const LABEL_HEIGHT = 14;
const CROSS_WIDTH = 8;

// The colours are Okabe and Ito's, chosen for colour-blind readers. The dashes need no colour at all.
const STYLES = [
  ["#0072b2", []],
  ["#d55e00", [7, 3]],
  ["#009e73", [2, 2]],
  ["#000000", [10, 3, 2, 3]],
  ["#cc79a7", [4, 4]],
  ["#e69f00", [14, 3]],
];
const BACKGROUND = "#c4cad1";

/** `values` has a row for each of the `samples`, with a number for each node. */
export function drawChart(canvas, samples, values, span, named, chosenNode) {
  const pen = freshPen(canvas, HEIGHT);
  const right = canvas.clientWidth - RIGHT;
  const first = Math.max(0, samples.at(-1).slot - span);
  const peaks = peaksOf(values);
  const top = roundUp(Math.max(...peaks));
  const x = (slot) => LEFT + ((right - LEFT) * Math.max(0, slot - first)) / span;
  const y = (value) => BOTTOM - ((BOTTOM - TOP) * value) / top;
  const points = (index) => samples.map(({ slot }, n) => [x(slot), y(values[n][index])]);

  for (const value of [0, top / 2, top]) {
    line(pen, [[LEFT, y(value)], [right, y(value)]], RULE);
    write(pen, short(value), LEFT - 6, y(value), FAINT, "right");
  }
  write(pen, `slot ${whole(first)}`, LEFT, HEIGHT - 8, FAINT, "left");
  write(pen, whole(first + span), right, HEIGHT - 8, FAINT, "right");
  drawCollisions(pen, samples, x);

  const others = [...peaks.keys()].filter((index) => !named.includes(index));
  if (others.length) drawBand(pen, samples.map(({ slot }) => x(slot)), values, others, y);
  named.forEach((index, place) => {
    const [colour, dashes] = STYLES[place];
    line(pen, points(index), colour, index + 1 === chosenNode ? 3 : 1.5, dashes);
    drawKey(pen, index + 1, STYLES[place], right + 6, TOP + place * LABEL_HEIGHT);
  });
  if (others.length) {
    drawKey(pen, null, [BACKGROUND, []], right + 6, TOP + named.length * LABEL_HEIGHT);
  }

  const highest = peaks.indexOf(Math.max(...peaks));
  canvas.ariaLabel = `The highest line is that of node ${highest + 1}, with ${whole(peaks[highest])}.`;
}

/** The next of 4, 6, 8, 10, 20, 40 and so on, which have a whole half. */
function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  const step = [1, 2, 4, 6, 8, 10].find((step) => step * unit >= value);
  return Math.max(4, step * unit);
}

function peaksOf(values) {
  return values.reduce((most, row) => most.map((peak, index) => Math.max(peak, row[index])));
}

/**
 * The indexes of the nodes that get a line of their own. In a large network those are the chosen
 * node, and the nodes with the longest queue, the longest delay, and the longest delay for each
 * waiting packet. The last finds a node that starves.
 */
export function namedNodes(queues, delays, chosenNode) {
  const longestQueues = peaksOf(queues);
  const longestDelays = peaksOf(delays);
  if (longestQueues.length <= STYLES.length) return [...longestQueues.keys()];
  const starving = longestDelays.map((delay, index) => delay / (longestQueues[index] + 1));
  const highest = [longestQueues, longestDelays, starving].map((peaks) => peaks.indexOf(Math.max(...peaks)));
  return [...new Set(chosenNode ? [...highest, chosenNode - 1] : highest)];
}

/** Shades the range in which the other nodes lie. Sixty lines would be slow, and tell no more. */
function drawBand(pen, xs, values, others, y) {
  const rows = values.map((row) => others.map((index) => row[index]));
  const upper = rows.map((row, n) => [xs[n], y(Math.max(...row))]);
  const lower = rows.map((row, n) => [xs[n], y(Math.min(...row))]);
  line(pen, [...upper, ...lower.reverse()], BACKGROUND);
  pen.fillStyle = BACKGROUND;
  pen.fill();
}

function drawKey(pen, node, [colour, dashes], x, y) {
  line(pen, [[x, y], [x + 22, y]], colour, node ? 2 : 8, dashes);
  write(pen, node ? `node ${node}` : "others", x + 26, y, INK, "left");
}

function drawCollisions(pen, samples, x) {
  let drawnAt = -Infinity;
  samples.forEach(({ slot, collisions }, n) => {
    const hasNew = n > 0 && collisions > samples[n - 1].collisions;
    if (!hasNew || x(slot) - drawnAt < CROSS_WIDTH) return;
    drawnAt = x(slot);
    cross(pen, drawnAt, BOTTOM + 9, 3);
  });
}
