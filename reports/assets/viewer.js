// The step viewer: a listing whose selected line drives the other panes.

import { drawCodes, drawRegisters, drawStack, drawStatus, pane, VERDICTS } from "./boundary.js";
import { button, el, hex, isShortcut } from "./dom.js";

/** @import { Blame, Line, Listing, Viewer } from "./payload.d.ts" */
/** @typedef {{ listing: Listing, line: Line, row: HTMLElement }} Stop */

/** @typedef {{ onMove?: (position: number) => void, culprit?: Blame | null }} Options */

const KEYS = [
  ["↑ ↓", "step"],
  ["n", "next wrong"],
  ["Home End", "first, last"],
];
/** Under this width the panes stand one below the other; viewer.css has the same. */
const NARROW = "(max-width: 56rem)";

let rowCount = 0;

/**
 * The place of a line among all the lines of a viewer.
 * @param {Viewer} viewer
 * @param {[number, number]} at a listing, and a line of it
 */
export function positionOf({ listings }, [listing, line]) {
  return listings.slice(0, listing).reduce((sum, { lines }) => sum + lines.length, line);
}

/**
 * Whether no boundary was judged, as where the fault is in the table itself.
 * @param {Viewer} viewer
 */
export function isUnjudged({ listings }) {
  return listings.every(({ lines }) => lines.every(({ verdict }) => verdict === "elsewhere"));
}

/**
 * @param {Listing} listing
 * @param {Line} line
 * @param {Line | undefined} previous
 */
function drawRow(listing, line, previous) {
  const codes = (line.codes ?? []).map((index) => listing.codes[index]?.text).join("; ");
  const [mnemonic, ...operands] = line.text.split(" ");
  const { mark, word } = VERDICTS[line.verdict];
  const startsRegion = line.region !== previous?.region || line.gap;
  const classes = `line ${line.verdict} in-${line.region ?? "none"}`;
  return el(
    "div",
    { id: `line-${rowCount++}`, class: classes, role: "option", title: line.bytes },
    el("span", "region", startsRegion && line.region),
    el("span", "offset", hex(line.offset)),
    el("span", "text", el("b", "", mnemonic), " ", operands.join(" ")),
    el("span", "code", codes),
    el("span", { class: "verdict", role: "img", "aria-label": word }, mark),
  );
}

/**
 * @param {Listing} listing
 * @param {Stop[]} stops gets one for each line
 */
function drawListing(listing, stops) {
  const gap = () => el("div", { class: "gap", "aria-hidden": "true" }, "⋯");
  const rows = listing.lines.flatMap((line, index) => {
    const row = drawRow(listing, line, listing.lines[index - 1]);
    stops.push({ listing, line, row });
    return line.gap ? [gap(), row] : [row];
  });
  const heading = el(
    "div",
    { class: "function", role: "presentation" },
    el("b", "", listing.function),
    listing.facts.map((fact) => el("div", "dim", fact)),
  );
  const group = { role: "group", "aria-label": listing.function };
  return el("div", group, heading, rows, listing.cut && gap());
}

/**
 * The code and its unwind codes, with nothing to step through.
 * @param {Viewer} viewer
 */
export function drawUnjudged({ arch, listings }) {
  const rows = listings.map((listing) => drawListing(listing, []));
  for (const part of rows.flatMap((row) => [...row.querySelectorAll(".line")])) {
    part.querySelector(".verdict")?.remove();
    part.removeAttribute("role");
    part.classList.remove("elsewhere");
  }
  const list = el("div", { class: `listing ${arch}`, tabindex: "0" }, rows);
  const code = pane("disassembly", "Code", "The fault is in the table, whatever runs", list);
  const codes = listings.map((listing) => drawCodes(listing, undefined));
  return el("div", "viewer unjudged", el("div", "panes", code, el("div", "column middle", codes)));
}

export class StepViewer {
  /** @type {Stop[]} */
  #stops = [];
  #current = 0;
  #status = el("p", { class: "status", role: "status", tabindex: "0" });
  #middle = el("div", "column middle");
  #right = el("div", "column right");
  #list;
  #onMove;
  #hasCulprit;

  /**
   * @param {Viewer} viewer
   * @param {Options} options `onMove` is told when the reader picks another line
   */
  constructor(viewer, { onMove, culprit } = {}) {
    this.#onMove = onMove;
    this.#hasCulprit = !!culprit;
    this.#list = el(
      "div",
      {
        class: `listing ${viewer.arch}`,
        role: "listbox",
        tabindex: "0",
        "aria-label": "Instructions",
      },
      viewer.listings.map((listing) => drawListing(listing, this.#stops)),
    );
    this.#list.addEventListener("click", (event) => {
      const row = event.target instanceof Element && event.target.closest(".line");
      if (row) this.#move(this.#stops.findIndex((stop) => stop.row === row));
    });
    const blamed = culprit?.at && this.#stops[positionOf(viewer, culprit.at)]?.row;
    if (blamed) {
      blamed.classList.add("culprit");
      blamed.append(el("span", "remark", `↑ ${culprit.remark}`));
    }
    const code = pane("disassembly", "Code", "Each instruction beside its unwind code", this.#list);
    this.element = el(
      "div",
      "viewer",
      el("div", "toolbar card", this.#buttons(), this.#status),
      el("div", "panes", code, this.#middle, this.#right),
    );
  }

  #buttons() {
    const anyWrong = this.#stops.some(({ line }) => line.verdict === "wrong");
    const buttons = el(
      "div",
      "buttons",
      button("↑ Back", () => this.#move(this.#current - 1), "Up or Left arrow"),
      button("↓ Step", () => this.#move(this.#current + 1), "Down or Right arrow"),
      anyWrong && button("Next wrong", () => this.#move(this.#nextWrong(this.#current)), "N"),
    );
    const keys = KEYS.filter(([key]) => anyWrong || key !== "n");
    const hints = keys.map(([key, action]) => el("span", "", el("kbd", "", key), ` ${action}`));
    return el("div", "controls", buttons, el("div", "keys", hints));
  }

  /**
   * The first wrong line after `position`, going round at the end; -1 if there is none.
   * @param {number} position
   */
  #nextWrong(position) {
    const wrong = this.#stops.flatMap(({ line }, at) => (line.verdict === "wrong" ? [at] : []));
    return wrong.find((at) => at > position) ?? wrong[0] ?? -1;
  }

  /**
   * Shows the line at `position`, or else the first wrong one, and takes the keyboard.
   * The viewer must be in the page by now.
   * @param {number | undefined} position
   */
  open(position) {
    const known = position !== undefined && position < this.#stops.length;
    this.#show(known ? position : Math.max(0, this.#nextWrong(-1)));
    const row = this.#stops[this.#current]?.row;
    this.#list.scrollTop = (row?.offsetTop ?? 0) - this.#list.clientHeight * 0.6;
    this.#list.focus({ preventScroll: true });
  }

  /**
   * Up and down move only in the listing, so that they can still scroll the page.
   * @param {KeyboardEvent} event
   */
  press(event) {
    const [back, on] = [this.#current - 1, this.#current + 1];
    /** @type {Record<string, number>} */
    const anywhere = { ArrowLeft: back, ArrowRight: on, k: back, j: on };
    /** @type {Record<string, number>} */
    const inList = { ArrowUp: back, ArrowDown: on, Home: 0, End: this.#stops.length - 1 };
    const keys = this.element.contains(document.activeElement) ? inList : {};
    const moves = { ...anywhere, ...keys, n: this.#nextWrong(this.#current) };
    const position = new Map(Object.entries(moves)).get(event.key);
    if (position === undefined || !isShortcut(event)) return;
    event.preventDefault();
    this.#move(position);
  }

  /** @param {number} position */
  #move(position) {
    if (!this.#stops[position]) return;
    this.#show(position);
    this.#stops[position].row.scrollIntoView({ block: "nearest" });
    if (matchMedia(NARROW).matches) this.element.scrollIntoView({ block: "start" });
    this.#onMove?.(position);
  }

  /** @param {number} position */
  #show(position) {
    const stop = this.#stops[position];
    if (!stop) return;
    const { listing, line, row } = stop;
    this.#stops[this.#current]?.row.removeAttribute("aria-selected");
    this.#current = position;
    row.setAttribute("aria-selected", "true");
    this.#list.setAttribute("aria-activedescendant", row.id);
    this.#status.replaceChildren(...drawStatus(listing, line, !this.#hasCulprit));
    const { step } = line;
    this.#middle.replaceChildren(drawCodes(listing, line), ...(step ? [drawRegisters(step)] : []));
    this.#right.replaceChildren(...(step ? [drawStack(step)] : []));
    this.#markCodes(stop);
    this.#revealSlot();
  }

  /** In a narrow window the stack scrolls by itself, and opens at the slot that matters. */
  #revealSlot() {
    const slots = this.#right.querySelector("ol");
    const slot = slots?.querySelector(".slot.wrong") ?? slots?.querySelector(".slot.return");
    if (!slots || !(slot instanceof HTMLElement)) return;
    slots.scrollTop = slot.offsetTop - slots.clientHeight / 2;
  }

  /**
   * Marks, in the listing too, the codes that the unwinder ran.
   * @param {Stop} at
   */
  #markCodes({ listing, line: { step } }) {
    for (const { listing: other, line, row } of this.#stops) {
      if (!line.codes) continue;
      /** @param {number[] | undefined} codes */
      const among = (codes) => other === listing && !!line.codes?.some((c) => codes?.includes(c));
      row.classList.toggle("ran", among(step?.ran));
      row.classList.toggle("blamed", among(step?.blamed));
    }
  }
}
