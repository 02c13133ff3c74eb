// The findings by cause, with the search and the filters.

import { button, byId, count, el, hex } from "./dom.js";
import { drawPlace, drawSeverity, linkTo } from "./finding.js";

/** @import { Finding, Group } from "./payload.d.ts" */
/** @import { Entry } from "./finding.js" */

/** @type {[string, (entry: Entry) => string][]} */
const FILTERS = [
  ["severity", ({ group }) => group.severity],
  ["status", ({ group }) => group.status],
  ["kind", ({ group }) => group.kind],
  ["architecture", ({ finding }) => finding.arch],
  ["unwinder", ({ group }) => group.unwinder],
];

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

/** @param {Finding} finding */
function drawItem(finding) {
  const message = el("span", "message", finding.message);
  return el("a", { class: "item", href: linkTo(finding) }, message, drawPlace(finding));
}

/** @param {[Group, Finding[]]} members */
function drawGroup([group, findings]) {
  const facts = [
    group.unwinder !== "winunwind" && group.unwinder,

    findings.length > 1 && count(findings.length, "finding"),
  ];
  const aside = el("span", "aside", facts.filter(Boolean).join(" · "));
  const heading = el("h3", { title: group.meaning }, drawSeverity(group), " ", group.cause, aside);
  const card = el("div", "card group", heading);
  appendSome(card, findings, 3, drawItem);
  return card;
}

/** @param {Entry} entry */
function searchText({ group, finding }) {
  const place = `${finding.function}+${hex(finding.offset)}`;
  const { file, family, arch, message, registers } = finding;
  const words = [place, file, family, arch, message, registers, group.cause];
  return words.join("\n").toLowerCase();
}

export class FindingList {
  /** @type {Entry[]} */
  all;
  /**
   * Those that the search and the filters let through.
   * @type {Entry[]}
   */
  shown = [];
  /** @type {string[] | undefined} */
  #texts;
  #search = /** @type {HTMLInputElement} */ (byId("search"));
  /** @type {((entry: Entry) => boolean)[]} */
  #tests = [];

  /** @param {Group[]} groups */
  constructor(groups) {
    this.all = groups.flatMap((group) => group.findings.map((finding) => ({ group, finding })));
    for (const [name, read] of FILTERS) this.#addFilter(name, read);
    byId("filters").addEventListener("input", () => this.#draw());
    this.#draw();
  }

  /**
   * @param {string} name
   * @param {(entry: Entry) => string} read
   */
  #addFilter(name, read) {
    const values = [...new Set(this.all.map(read))];
    if (values.length < 2) return;
    const options = [`Any ${name}`, ...values].map((value) => el("option", "", value));
    const select = el("select", { "aria-label": name }, options);
    byId("filters").append(select);
    this.#tests.push((e) => !select.selectedIndex || read(e) === values[select.selectedIndex - 1]);
  }

  #draw() {
    const words = this.#search.value.toLowerCase().split(/\s+/).filter(Boolean);
    if (words.length) this.#texts ??= this.all.map(searchText);
    this.shown = this.all.filter(
      (entry, index) =>
        this.#tests.every((test) => test(entry)) &&
        words.every((word) => this.#texts?.[index]?.includes(word)),
    );
    /** @type {Map<Group, Finding[]>} */
    const groups = new Map();
    for (const { group, finding } of this.shown) {
      if (!groups.get(group)?.push(finding)) groups.set(group, [finding]);
    }
    const all = count(this.all.length, "finding");
    const amount = this.shown.length < this.all.length ? `${this.shown.length} of ${all}` : all;
    byId("finding-count").textContent = `${amount}, ${count(groups.size, "cause")}`;
    const parent = byId("groups");
    parent.replaceChildren(...(groups.size ? [] : [el("p", "dim", "No finding matches.")]));
    appendSome(parent, [...groups], 20, drawGroup);
  }
}
