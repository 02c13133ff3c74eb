// The findings by group, worst first.

import { button, byId, count, el } from "./dom.js";
import { Filters } from "./filters.js";
import { drawExample, drawPlace, drawSeverity, linkTo } from "./finding.js";

/** @import { Finding, Group } from "./payload.d.ts" */
/** @import { Entry } from "./finding.js" */

/**
 * Draws the first items, and a button for more. Thousands at once would make the page slow.
 * @template Item
 * @param {HTMLElement} parent
 * @param {Item[]} items
 * @param {number} first
 * @param {(item: Item) => HTMLElement} draw
 */
function appendSome(parent, items, first, draw) {
  parent.append(...items.slice(0, first).map(draw));
  const rest = items.slice(first);
  if (!rest.length) return;
  const more = button(`Show more (${rest.length} left)`, () => {
    const last = more.previousElementSibling;
    more.remove();
    appendSome(parent, rest, 100, draw);
    const next = last?.nextElementSibling;
    (next instanceof HTMLAnchorElement ? next : next?.querySelector("a"))?.focus();
  });
  more.classList.add("more");
  parent.append(more);
}

/**
 * `at a call`, or `12 at a call` if the others are milder.
 * @param {Finding[]} findings
 */
function harmOf(findings) {
  const atCall = findings.filter(({ harm }) => harm === "at a call").length;
  if (atCall) return atCall < findings.length ? `${atCall} at a call` : "at a call";
  return findings.every(({ harm }) => harm) && "between calls";
}

/**
 * @param {Group} group
 * @param {Finding[]} findings those of its findings that the filters let through
 * @param {URLSearchParams} query
 */
function drawGroup(group, findings, query) {
  const facts = [
    count(findings.length, "finding"),
    harmOf(findings),
    group.unwinder !== "winunwind" && group.unwinder,
  ];
  const aside = el("span", "aside", facts.filter(Boolean).join(" · "));
  const card = el(
    "div",
    "card group",
    el("h3", "", drawSeverity(group), " ", group.heading, aside),
  );
  /** @param {Finding} finding */
  const drawItem = (finding) => {
    const message = el("span", "message", finding.message);
    return el("a", { class: "item", href: linkTo(finding, query) }, message, drawPlace(finding));
  };
  const [example, ...others] = findings;
  if (!example) return card;
  card.append(drawItem(example), drawExample(example));
  appendSome(card, others, 2, drawItem);
  return card;
}

export class FindingList {
  /** @type {Entry[]} */
  all;
  /**
   * Those that the search and the filters let through.
   * @type {Entry[]}
   */
  shown = [];
  #filters;
  /** @type {string | undefined} */
  #drawnQuery;

  /**
   * @param {Group[]} groups
   * @param {(query: URLSearchParams) => void} onChange told when the reader changes the filters
   */
  constructor(groups, onChange) {
    this.all = groups.flatMap((group) => group.findings.map((finding) => ({ group, finding })));
    this.#filters = new Filters(this.all);
    byId("filters").addEventListener("input", () => {
      const query = this.#filters.read();
      this.#draw(query);
      onChange(query);
    });
  }

  /**
   * Sets the controls and the list to `query`. A list that shows it already stays as it is, with
   * all that the reader has unfolded.
   * @param {URLSearchParams} query
   */
  show(query) {
    this.#filters.write(query);
    if (String(query) !== this.#drawnQuery) this.#draw(query);
  }

  /** @param {URLSearchParams} query */
  #draw(query) {
    this.#drawnQuery = String(query);
    this.shown = this.#filters.select(query);
    /** @type {Map<Group, Finding[]>} */
    const groups = new Map();
    for (const { group, finding } of this.shown) {
      if (!groups.get(group)?.push(finding)) groups.set(group, [finding]);
    }
    const all = count(this.all.length, "finding");
    const amount = this.shown.length < this.all.length ? `${this.shown.length} of ${all}` : all;
    const order = groups.size > 1 ? ", worst first" : "";
    byId("finding-count").textContent = `${amount}, ${count(groups.size, "cause")}${order}`;
    const parent = byId("groups");
    parent.replaceChildren(...(groups.size ? [] : [el("p", "dim", "No finding matches.")]));
    appendSome(parent, [...groups], 20, ([group, findings]) => drawGroup(group, findings, query));
  }
}
