// Fetches the run's views, and sends it the user's requests.

// Milliseconds between two views. At full speed nobody can follow, and the run needs the time.
const INTERVAL = 150;
const INTERVAL_AT_FULL_SPEED = 800;
const INTERVAL_AFTER_FAILURE = 500;

const REST = 8; // after a view that took long, the page waits this many times as long
const TRIES = 5;

export class Run {
  stride = 1; // of the charts' samples
  #downloads = null; // once the run has ended
  #isHurried = false;
  #wake = () => {};

  /** Calls `show` with each view that is new. Returns whether the last had the run's end. */
  async follow(show) {
    let before = "";
    let view;
    while (!this.#downloads) {
      const began = performance.now();
      this.#isHurried = false;
      const text = await this.#fetchView();
      if (!text) return false;
      if (text !== before) {
        view = JSON.parse(text);
        this.#downloads = view.downloads;
        show(view);
      }
      before = text;
      const rest = Math.min(REST * (performance.now() - began), 1000);
      await this.#sleep(Math.max(rest, interval(view.status)));
    }
    return true;
  }

  /** Has the next view fetched at once. */
  hurry() {
    this.#isHurried = true;
    this.#wake();
  }

  /** Gives its outcome: a `text`, or a `refusal`. */
  async send(request) {
    if (this.#downloads) return this.#downloads[request.type] ?? { refusal: "the run has ended" };
    const answer = await this.#fetch("control", { method: "POST", body: JSON.stringify(request) });
    this.hurry();
    return answer ? JSON.parse(answer) : { refusal: "the run does not answer" };
  }

  /** It tries a few times, since a tunnel can break for a moment. */
  async #fetchView() {
    for (let tries = 0; tries < TRIES; tries++) {
      const text = await this.#fetch(`view?stride=${this.stride}`);
      if (text) return text;
      await new Promise((resolve) => setTimeout(resolve, INTERVAL_AFTER_FAILURE));
    }
    return "";
  }

  /** Gives nothing if the server has gone. */
  async #fetch(path, options) {
    try {
      const response = await fetch(path, options);
      return response.ok ? await response.text() : "";
    } catch {
      return "";
    }
  }

  #sleep(milliseconds) {
    return new Promise((resolve) => {
      this.#wake = resolve;
      setTimeout(resolve, this.#isHurried || this.#downloads ? 0 : milliseconds);
    });
  }
}

export function canWait({ clock }) {
  return clock === "lock-step" || clock === "virtual time";
}

export function isAtFullSpeed(status) {
  return status.state === "running" && !status.speed && canWait(status);
}

function interval(status) {
  return isAtFullSpeed(status) ? INTERVAL_AT_FULL_SPEED : INTERVAL;
}
