// Puts the protocol, and each slot, into words for someone who is new to it.

import { whole } from "./drawing.js";

const MAX_NAMED = 6;

const IDEAS = {
  bounds:
    "One node at a time can use the channel, and nobody hands out turns. Every node keeps the same "
    + "list of bounds: the most packets that each node could have waiting. The largest bound owns "
    + "the next slot. After each slot all hear how it went (1 a packet, 0 silence, e a collision) "
    + "and update their lists alike, so all work out the same owner.",
  group:
    "One node at a time can use the channel, and nobody hands out turns. Each slot belongs to a "
    + "group of nodes that is likely to hold about one packet, and a collision halves it. After "
    + "each slot all hear how it went (1 a packet, 0 silence, e a collision), so all work out the "
    + "same group.",
  other:
    "One node at a time can use the channel: if two send, both packets are lost. After each slot "
    + "all nodes hear how it went (1 a packet, 0 silence, e a collision).",
};

const FAULTS = {
  jam: () => "The channel was jammed.",
  erase: (who) => `Any frame from ${who} was destroyed.`,
  loss: (who) => `Any frame from ${who} was lost, and heard as silence.`,
  mishear: (who) => `The feedback was misheard by ${who}, which puts it out of step.`,
  "lost-beacon": (who) => `The slot’s beacon did not reach ${who}.`,
  "bit-error": (who) => `The slot’s beacon reached ${who} with a wrong bit.`,
  reboot: (who) => `A reboot made ${who} forget its queue and whose turn it is.`,
  away: (who) => `A fault kept ${who} away.`,
};

export function idea(view) {
  const [, bounds] = view.next_turn;
  if (bounds) return IDEAS.bounds;
  return view.status.protocol === "cima-group" ? IDEAS.group : IDEAS.other;
}

/** The sentences about one of the view's slots. */
export function tell(view, slot) {
  const before = view.slots[view.slots.indexOf(slot) - 1];
  const faults = Object.entries(slot.faults).map(([kind, nodes]) => FAULTS[kind](name(nodes)));
  return [
    faults.join(" "),
    `${whoseTurn(slot.owners, slot.bounds, "was")} ${whatHappened(slot)}`,
    slot.bounds ? howBoundsChange(view.status.protocol, slot, before) : howGroupChanges(slot),
  ].filter(Boolean);
}

export function foretell(view) {
  const [owners, bounds] = view.next_turn;
  return whoseTurn(owners, bounds, "is").replace("It is", "Next is");
}

/** As in "nodes 1, 2 and 4". Node 0 stands for all. */
function name(nodes) {
  if (nodes.includes(0)) return "any node";
  if (nodes.length === 1) return `node ${nodes[0]}`;
  if (nodes.length > MAX_NAMED) return `${nodes.length} nodes`;
  return `nodes ${nodes.slice(0, -1).join(", ")} and ${nodes.at(-1)}`;
}

function whoseTurn(owners, bounds, verb) {
  const [owner] = owners;
  if (!owner) return "";
  const turn = `It ${verb} the turn of ${name(owners)}`;
  if (!bounds) return `${turn}.`;
  const bound = bounds[owner - 1];
  const isTie = bounds.filter((other) => other === bound).length > 1;
  if (isTie) return `${turn}: the first of those with the largest bound, ${whole(bound)}.`;
  return `${turn}, whose bound of ${whole(bound)} ${verb} the largest.`;
}

function whatHappened({ skipped, feedback, winner, failed, owners }) {
  if (skipped) return "The channel was late, and skipped this slot.";
  const sent = [...failed, winner].filter(Boolean);
  const strays = owners.length ? sent.filter((node) => !owners.includes(node)) : [];
  const stray = strays.length ? `But ${name(strays)} had lost step, and sent out of turn. ` : "";
  if (winner && failed.length) return `${stray}Node ${winner} drowned out ${name(failed)}: all heard 1.`;
  if (winner) return `${stray}A packet from node ${winner} got through: all heard 1.`;
  if (failed.length > 1) return `${stray}The packets of ${name(failed)} collided: all heard ${feedback}.`;
  if (failed.length) return `${stray}The packet of ${name(failed)} was lost: all heard ${feedback}.`;
  return feedback === "e" ? "All heard e, as for a collision." : "Nobody sent: all heard 0.";
}

function howBoundsChange(protocol, slot, before) {
  const owner = slot.owners[0];
  if (slot.feedback === "e" && protocol !== "cima-paper") {
    return before?.feedback === "e"
      ? "A second e in a row tells every node to start afresh, with bounds that the slot’s number "
        + "gives. They may be too low for a while, but all nodes agree on them again."
      : "One e may be only noise. The bounds stay as they are, and whoever sent tries again.";
  }
  const others = "Every other node may have got a packet too, so its bound grows by 1.";
  if (slot.feedback === "e") return `The bound of node ${owner} falls to 1, and all others grow by 1.`;
  if (slot.feedback === "0") {
    return `So node ${owner} seems empty, and can have at most 1 new packet: its bound falls to 1. ${others}`;
  }
  if (slot.is_last && protocol === "cima-last") {
    return `It was marked as the last, so the bound of node ${owner} falls to 1. ${others}`;
  }
  return `One packet has left node ${owner} and one may have come, so its bound stays. ${others}`;
}

function howGroupChanges({ owners, feedback }) {
  return owners.length > 1 && feedback === "e" ? "So the group is halved." : "";
}
