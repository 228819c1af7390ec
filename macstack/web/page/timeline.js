// The recent slots as columns, with a lane for each node. The last column is the next slot.

import {
  CHOSEN, FAILED, FAINT, INK, RULE, STRIPE, SUCCESS, cross, fill, freshPen, line, short, whole, write,
} from "./drawing.js";

// In pixels.
const LABELS = 66;
const QUEUES = 96;
const COLUMN = 28;
const HEAD = 20;
const FOOT = 22;
const LANES = 576; // all together, unless that makes them too high or too low
const HIGHEST_LANE = 32;
const LOWEST_LANE = 10;
const LANE_WITH_NUMBERS = 16;

function laneHeight(nodes) {
  return Math.max(LOWEST_LANE, Math.min(HIGHEST_LANE, Math.floor(LANES / nodes)));
}

export function hasRoomForBounds(nodes) {
  return laneHeight(nodes) >= LANE_WITH_NUMBERS;
}

export class Timeline {
  #canvas;
  #onChoice;
  #view;
  #slots = []; // those that are drawn
  #chosen = null; // one of them
  #pen;
  #lane;

  /** `onChoice` is called when the user points at another slot, or lets go. */
  constructor(canvas, onChoice) {
    this.#canvas = canvas;
    this.#onChoice = onChoice;
    canvas.addEventListener("pointermove", (event) => this.#pointAt(event.offsetX));
    canvas.addEventListener("pointerdown", (event) => this.#pointAt(event.offsetX));
    canvas.addEventListener("pointerleave", (event) => {
      if (event.pointerType === "mouse") this.letGo();
    });
    canvas.addEventListener("blur", () => this.letGo());
    canvas.addEventListener("keydown", (event) => this.#onKey(event));
  }

  /** The slot that the user points at, or null. The timeline stands still meanwhile. */
  get chosen() {
    return this.#chosen;
  }

  /** The view that is drawn. */
  get view() {
    return this.#view;
  }

  show(view) {
    if (this.#chosen) return;
    const room = Math.floor((this.#canvas.clientWidth - LABELS - QUEUES) / COLUMN) - 1;
    this.#view = view;
    this.#slots = view.slots.slice(-Math.max(1, room));
    this.#draw();
  }

  letGo() {
    this.#choose(null);
  }

  #pointAt(x) {
    this.#choose(this.#slots[Math.floor((x - LABELS) / COLUMN)] ?? null);
  }

  #onKey(event) {
    const last = this.#slots.length - 1;
    const now = this.#slots.indexOf(this.#chosen);
    const places = {
      ArrowLeft: this.#chosen ? Math.max(now - 1, 0) : last,
      ArrowRight: this.#chosen ? Math.min(now + 1, last) : last,
      Home: 0,
      End: last,
      Escape: -1,
    };
    if (!(event.key in places)) return;
    event.preventDefault();
    this.#choose(this.#slots[places[event.key]] ?? null);
  }

  #choose(slot) {
    if (slot === this.#chosen) return;
    this.#chosen = slot;
    this.#draw();
    this.#onChoice();
  }

  #draw() {
    const nodes = this.#view.status.nodes;
    this.#lane = laneHeight(nodes.length);
    const bottom = this.#top(nodes.length + 1);
    this.#pen = freshPen(this.#canvas, bottom + FOOT);
    this.#drawLanes(nodes);
    this.#slots.forEach((slot, place) => this.#drawSlot(slot, LABELS + place * COLUMN, bottom));
    const next = LABELS + this.#slots.length * COLUMN;
    this.#drawNextSlot(next, bottom);
    this.#drawQueues(nodes, next + COLUMN + 12);
    write(this.#pen, "slot", LABELS - 8, HEAD / 2, FAINT, "right");
    write(this.#pen, "feedback", LABELS - 8, bottom + FOOT / 2, FAINT, "right");
  }

  #top(node) {
    return HEAD + (node - 1) * this.#lane;
  }

  #middle(node) {
    return this.#top(node) + this.#lane / 2;
  }

  #drawLanes(nodes) {
    const pen = this.#pen;
    pen.save();
    pen.font = `${Math.min(12, this.#lane)}px system-ui, sans-serif`;
    for (const { id } of nodes) {
      if (id % 2) fill(pen, STRIPE, 0, this.#top(id), this.#canvas.clientWidth, this.#lane);
      write(pen, `node ${id}`, LABELS - 8, this.#middle(id), INK, "right");
    }
    pen.restore();
  }

  #drawSlot(slot, left, bottom) {
    const pen = this.#pen;
    const centre = left + COLUMN / 2;
    if (slot === this.#chosen) {
      fill(pen, CHOSEN, left, HEAD, COLUMN, bottom + FOOT - HEAD);
      for (const x of [left, left + COLUMN]) line(pen, [[x, HEAD], [x, bottom + FOOT]], INK);
    }
    // A number of three digits in the last column would run into the word "next".
    const isBesideNext = slot === this.#slots.at(-1) && slot.number > 99;
    if (slot.number % 5 === 0 && !isBesideNext) write(pen, whole(slot.number), centre, HEAD / 2, FAINT);
    for (const node of slot.owners) this.#outline(node, left, []);
    for (const node of slot.failed) this.#box(node, left, FAILED);
    if (slot.winner) this.#box(slot.winner, left, SUCCESS);
    this.#drawBounds(slot.bounds, centre, slot.winner, slot.failed);
    for (const node of slot.failed) cross(pen, centre, this.#middle(node), Math.min(6, this.#lane / 3));
    for (const node of Object.values(slot.faults).flat()) {
      this.#drawFault(left, node ? this.#top(node) : bottom);
    }
    if (slot.feedback === "e") fill(pen, FAILED, left + 8, bottom + 3, COLUMN - 14, FOOT - 6);
    write(pen, slot.skipped ? "–" : slot.feedback, centre, bottom + FOOT / 2);
  }

  #drawNextSlot(left, bottom) {
    const { owners, bounds } = this.#view.next_turn;
    line(this.#pen, [[left, 2], [left, bottom + FOOT]], RULE);
    write(this.#pen, "next", left + COLUMN / 2 + 1, HEAD / 2);
    for (const node of owners) this.#outline(node, left, [3, 2]);
    this.#drawBounds(bounds, left + COLUMN / 2, 0, []);
  }

  #drawBounds(bounds, centre, winner, failed) {
    if (!bounds || this.#lane < LANE_WITH_NUMBERS) return;
    bounds.forEach((bound, index) => {
      const node = index + 1;
      if (failed.includes(node)) return;
      const text = bound < 10_000 ? String(bound) : short(bound);
      const colour = node === winner ? "white" : INK;
      write(this.#pen, text, centre, this.#middle(node), colour, "center", COLUMN - 6);
    });
  }

  /** A small square for each packet, or their number where they do not fit. */
  #drawQueues(nodes, left) {
    const pen = this.#pen;
    write(pen, "waiting", left, HEAD / 2, FAINT, "left");
    pen.save();
    pen.font = `${Math.min(12, this.#lane)}px system-ui, sans-serif`;
    for (const { id, queued } of nodes) {
      const middle = this.#middle(id);
      const isTooMany = queued > 9;
      const squares = isTooMany ? 5 : queued;
      for (let n = 0; n < squares; n++) fill(pen, FAINT, left + 8 * n, middle - 3, 6, 6);
      if (isTooMany) write(pen, short(queued), left + 44, middle, INK, "left");
      if (queued === null) write(pen, "?", left, middle, FAINT, "left");
    }
    pen.restore();
  }

  #cell(node, left) {
    const margin = this.#lane < LANE_WITH_NUMBERS ? 1 : 3;
    return [left + 2, this.#top(node) + margin, COLUMN - 4, this.#lane - 2 * margin];
  }

  #box(node, left, colour) {
    fill(this.#pen, colour, ...this.#cell(node, left));
  }

  #outline(node, left, dashes) {
    if (!node) return; // a protocol may give a slot to nobody
    const pen = this.#pen;
    pen.strokeStyle = INK;
    pen.lineWidth = 1.5;
    pen.setLineDash(dashes);
    pen.strokeRect(...this.#cell(node, left));
  }

  #drawFault(left, top) {
    const pen = this.#pen;
    pen.fillStyle = INK;
    pen.beginPath();
    pen.moveTo(left, top);
    pen.lineTo(left + 10, top);
    pen.lineTo(left, top + 10);
    pen.fill();
  }
}
