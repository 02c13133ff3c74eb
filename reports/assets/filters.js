// The search and the filters. Their state is a query, whose names src/html/links.rs uses too.

import { byId, el, hex } from "./dom.js";

/** @import { Entry } from "./finding.js" */

/** @type {[string, (entry: Entry) => string[]][]} */
const FILTERS = [
  ["severity", ({ group }) => [group.severity]],
  ["harm", ({ finding }) => [finding.harm]],
  ["status", ({ group }) => [group.status]],
  ["kind", ({ finding }) => [finding.kind]],
  ["architecture", ({ finding }) => [finding.arch]],
  ["unwinder", ({ group }) => [group.unwinder]],
  ["file", ({ finding }) => (finding.family ? [] : [finding.file])],
  ["family", ({ finding }) => [finding.family]],
  ["feature", ({ finding }) => finding.features],
];

/**
 * A list of registers is found however it is spaced.
 * @param {string} text
 */
function normalised(text) {
  return text.toLowerCase().replace(/\s*,\s*/g, ",");
}

/** @param {Entry} entry */
function searchText(entry) {
  const { group, finding } = entry;
  const place = `${finding.function}+${hex(finding.offset)}`;
  const words = [place, finding.source, finding.message, finding.registers.join(), group.heading];
  return normalised([...words, ...FILTERS.flatMap(([, read]) => read(entry))].join("\n"));
}

export class Filters {
  #entries;
  /** @type {string[] | undefined} */
  #texts;
  #search = /** @type {HTMLInputElement} */ (byId("search"));
  /** @type {{ name: string, select: HTMLSelectElement, choices: number }[]} */
  #menus = [];

  /** @param {Entry[]} entries */
  constructor(entries) {
    this.#entries = entries;
    for (const [name, read] of FILTERS) {
      const values = [...new Set(entries.flatMap(read))].filter(Boolean).sort();
      const any = el("option", "", `Any ${name}`);
      any.value = "";
      const options = values.map((value) => el("option", { value }, value));
      const select = el("select", { "aria-label": name, autocomplete: "off" }, any, options);
      byId("filters").append(select);
      this.#menus.push({ name, select, choices: values.length });
    }
  }

  /** The query that the controls state. */
  read() {
    const pairs = this.#menus.map(({ name, select }) => [name, select.value]);
    return new URLSearchParams([["q", this.#search.value], ...pairs].filter(([, value]) => value));
  }

  /**
   * Makes the controls state `query`, even where it asks for what no finding has.
   * @param {URLSearchParams} query
   */
  write(query) {
    this.#search.value = query.get("q") ?? "";
    for (const { name, select, choices } of this.#menus) {
      const value = query.get(name) ?? "";
      const index = [...select.options].findIndex((option) => option.value === value);
      if (index < 0) select.append(el("option", { value }, value));
      select.value = value;
      select.hidden = choices < 2 && select.selectedIndex <= choices;
    }
  }

  /**
   * The entries that `query` lets through.
   * @param {URLSearchParams} query
   */
  select(query) {
    const words = normalised(query.get("q") ?? "").match(/\S+/g) ?? [];
    if (words.length) this.#texts ??= this.#entries.map(searchText);
    const active = FILTERS.filter(([name]) => query.get(name));
    return this.#entries.filter(
      (entry, index) =>
        active.every(([name, read]) => read(entry).includes(query.get(name) ?? "")) &&
        words.every((word) => this.#texts?.[index]?.includes(word)),
    );
  }
}
