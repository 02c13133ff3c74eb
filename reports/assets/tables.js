// What the tables do when they are clicked.

import { command, el } from "./dom.js";

/** @param {HTMLElement} cell a button of the heat map */
export function toggleExample(cell) {
  const wasOpen = cell.ariaExpanded === "true";
  document.querySelector("tr.example")?.remove();
  document.querySelector(".heat [aria-expanded=true]")?.setAttribute("aria-expanded", "false");
  const row = cell.closest("tr");
  if (wasOpen || !row) return;
  cell.ariaExpanded = "true";
  const content = command("Example", cell.dataset.example ?? "");
  row.after(el("tr", "example", el("td", { colspan: String(row.cells.length) }, content)));
}

/**
 * Sorts the scoreboard by name, or by the share that an unwinder got right: the worst first, and on
 * a second click the best. Features with nothing judged stay last.
 * @param {HTMLElement} control a button in a heading
 */
export function sortScores(control) {
  const heading = control.closest("th");
  const body = control.closest("table")?.querySelector(".sorted");
  if (!heading || !(body instanceof HTMLTableSectionElement)) return;
  const sign = heading.ariaSort === "ascending" ? -1 : 1;
  for (const other of heading.parentElement?.children ?? []) other.removeAttribute("aria-sort");
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  const rows = [...body.rows].map((row) => {
    const cell = row.cells[heading.cellIndex];
    const share = cell?.dataset.right;
    return { row, name: cell?.textContent ?? "", rank: share ? sign * Number(share) : 1000 };
  });
  rows.sort((a, b) => (heading.cellIndex ? a.rank - b.rank : sign * a.name.localeCompare(b.name)));
  body.append(...rows.map(({ row }) => row));
}
