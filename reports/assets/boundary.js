// The panes that show one boundary: the codes, the registers and the stack.

import { count, el, hex } from "./dom.js";

/** @import { Line, Listing, Slot, Step, Verdict } from "./payload.d.ts" */

const WHY_SPENT = `A spent slot has been restored from. The code did not wipe it: the judge fills it \
with junk, to catch an unwinder that restores it twice.`;
const WHY_SCRAMBLED = `A scrambled register is saved, and the code has not changed it. The judge hands \
the unwinder junk in it, to catch one that does not restore it.`;

/** @type {Record<Verdict, { mark: string, word: string, sentence: string }>} */
export const VERDICTS = {
  right: { mark: "✓", word: "right", sentence: "Unwinding gives back the caller's registers." },
  wrong: { mark: "✗", word: "wrong", sentence: "Unwinding is wrong here, on another path." },
  unsupported: { mark: "?", word: "unsupported", sentence: "The unwinder does not support this." },
  elsewhere: { mark: "", word: "off the path", sentence: "The path shown does not come here." },
  unchecked: { mark: "–", word: "not checked", sentence: "This boundary was not judged." },
};

/**
 * @param {Listing} listing
 * @param {Line} line
 * @param {boolean} showsTurn names the instruction that ran last, as a guess at the culprit
 */
export function drawStatus(listing, line, showsTurn) {
  const since = listing.lines.find(({ offset }) => offset === line.step?.wrong_since);
  const turn = showsTurn && since && ["It was right until ", el("code", "", since.text), " ran."];
  const { mark, word, sentence } = VERDICTS[line.verdict];
  const place = [`Before ${hex(line.offset)}`, line.region && `, in the ${line.region}`];
  return [
    el("span", `badge ${line.verdict}`, `${mark} ${word}`),
    el("span", "place", place, ": "),
    el("span", "cause", line.step?.cause || sentence),
    el("span", "since", turn),
  ];
}

/**
 * @param {string} name
 * @param {string} title
 * @param {string} hint
 * @param {...(import("./dom.js").Child | import("./dom.js").Child[])} content
 */
export function pane(name, title, hint, ...content) {
  const heading = el("h3", "", title, el("span", "aside", hint));
  return el("div", `pane card ${name}`, heading, ...content);
}

/**
 * @param {Step | undefined} step
 * @param {number} index
 */
function fateOf(step, index) {
  if (step?.blamed?.includes(index)) return { name: "blamed", label: "✗ at fault" };
  if (step?.ran?.includes(index)) return { name: "ran", label: "▶ ran" };
  if (step?.skipped?.includes(index)) return { name: "skipped", label: "skipped" };
  return { name: "idle", label: "" };
}

/**
 * @param {Listing} listing
 * @param {Line | undefined} line
 */
export function drawCodes(listing, line) {
  const rows = listing.codes.flatMap((code, index) => {
    const fate = fateOf(line?.step, index);
    const startsGroup = code.group && code.group !== listing.codes[index - 1]?.group;
    const own = line?.codes?.includes(index) ? " own" : "";
    const row = el(
      "tr",
      { class: `${fate.name}${own}`, title: code.bytes ?? "", "data-code": String(index) },
      el("td", "dim", code.place),
      el("td", "text", code.text),
      el("td", "fate", fate.label),
    );
    return [startsGroup && el("tr", "group", el("td", { colspan: "3" }, code.group)), row];
  });
  return pane(
    "codes",
    "Unwind codes",
    "Each undoes one instruction",
    rows.length ? el("table", "", el("tbody", "", rows)) : el("p", "dim", "There are none."),
    line?.step?.notes?.map((note) => el("p", "note", note)),
  );
}

/**
 * A vector's value may break between its halves, and no value anywhere else.
 * @param {string} value
 */
function drawValue(value) {
  return value.length > 18 ? [value.slice(0, 18), el("wbr", ""), value.slice(18)] : [value];
}

/** @param {Step} step */
export function drawRegisters(step) {
  const head = ["Register", "Expected", "Actual"].map((name) => el("th", { scope: "col" }, name));
  const rows = step.registers.map(({ name, expected, actual, source, scrambled }) =>
    el(
      "tr",
      actual ? "wrong" : "",
      el("th", { scope: "row" }, name),
      el("td", "", drawValue(expected)),
      el(
        "td",
        "",
        el("span", actual ? "bad" : "good", actual ? ["✗\u00a0", ...drawValue(actual)] : "✓ same"),
        source && [" ", el("span", "dim", actual ? `from\u00a0${source}` : source)],
        scrambled && [" ", el("span", "badge scrambled", "scrambled")],
      ),
    ),
  );
  const table = el("table", "", el("thead", "", el("tr", "", head)), el("tbody", "", rows));
  const why = step.registers.some((it) => it.scrambled) && el("p", "dim why", WHY_SCRAMBLED);
  return pane("registers", "The caller's registers", "After unwinding", table, why);
}

/**
 * @param {Slot} slot
 * @param {boolean} isCallers it lies above the function's own frame
 */
function drawSlot(slot, isCallers) {
  let kind = slot.value ? "other" : "run";
  if (slot.spent) kind = "spent";
  if (slot.holds) kind = slot.holds.includes("return") ? "return" : "saved";
  const unnamed = isCallers ? "caller's frame" : "nothing saved";
  const spent = slot.spent && `spent: ${slot.spent}`;
  const name = slot.holds || spent || (slot.value ? unnamed : count(slot.size, "byte"));
  const reader = slot.read ? `read for ${slot.read}` : "read";
  return el(
    "li",
    `slot ${kind}${slot.offset < 0 ? " below" : ""}${slot.wrong ? " wrong" : ""}`,
    el(
      "span",
      "pointers",
      slot.pointers?.map((pointer) => el("b", "", `${pointer}\u00a0→`)),
    ),
    el("span", "offset", `${slot.offset < 0 ? "−" : "+"}${hex(Math.abs(slot.offset))}`),
    el("span", "box", el("span", "holds", name), el("span", "value", slot.value)),
    el(
      "span",
      "reads",
      el("span", "read", slot.read !== undefined && `${slot.wrong ? "✗" : "←"}\u00a0${reader}`),
      slot.also_read && el("span", "good", `←\u00a0read for ${slot.also_read}`),
    ),
  );
}

/** @param {Step} step */
export function drawStack(step) {
  const top = step.stack.findIndex((slot) => slot.pointers?.some((p) => p.startsWith("caller")));
  const slots = el(
    "ol",
    { tabindex: "0", "aria-label": "Slots" },
    step.stack.map((slot, index) => drawSlot(slot, index <= top)),
  );
  const why = step.stack.some((slot) => slot.spent) && el("p", "dim why", WHY_SPENT);
  return pane("stack", "Stack", "What each slot really holds", slots, why);
}
