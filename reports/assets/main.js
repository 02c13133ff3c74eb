// Wires up the page. The address says what is shown: `#finding-ID`, or `#finding-ID/LINE`.

import { byId, command, el, isShortcut } from "./dom.js";
import { drawCaseHeading, drawFinding, linkTo } from "./finding.js";
import { FindingList } from "./findings.js";
import { StepViewer } from "./viewer.js";

/** @import { Details, Payload } from "./payload.d.ts" */
/** @import { Entry } from "./finding.js" */

/** @type {Payload} */
const payload = JSON.parse(byId("payload").textContent ?? "");
const list = payload.groups.length ? new FindingList(payload.groups) : undefined;
const cases = payload.viewers.map(({ viewer, download }) => {
  const steps = new StepViewer(viewer, () => {});
  byId("cases").append(drawCaseHeading(viewer, download), steps.element);
  return steps;
});
/** @type {{ link: string, steps: StepViewer | undefined } | undefined} */
let opened;

/**
 * The place of a finding among all the lines of its viewer.
 * @param {Details} details
 */
function focusOf({ viewer, focus }) {
  if (!viewer || !focus) return undefined;
  const earlier = viewer.listings.slice(0, focus[0]);
  return earlier.reduce((sum, listing) => sum + listing.lines.length, focus[1]);
}

/**
 * @param {Entry} entry
 * @param {number | undefined} position
 */
function openFinding(entry, position) {
  const { details } = entry.finding;
  const link = linkTo(entry.finding);
  const detail = byId("detail");
  detail.replaceChildren(...drawFinding(entry, list?.shown ?? []));
  window.scrollTo(0, 0);
  detail.querySelector("h1")?.focus();
  opened = { link, steps: undefined };
  if (!details?.viewer) return;
  const remember = (/** @type {number} */ at) => history.replaceState(null, "", `${link}/${at}`);
  opened.steps = new StepViewer(details.viewer, remember);
  detail.append(opened.steps.element);
  opened.steps.open(position ?? focusOf(details));
}

function route() {
  const [, id, line] = location.hash.match(/^#finding-(\w+)(?:\/(\d+))?$/) ?? [];
  const entry = list?.all.find(({ finding }) => finding.id === id);
  byId("overview").hidden = !!entry;
  byId("detail").hidden = !entry;
  if (entry) return openFinding(entry, line === undefined ? undefined : Number(line));
  if (!opened) return;
  // The overview was hidden when the browser looked for the anchor.
  document.getElementById(location.hash.slice(1))?.scrollIntoView();
  const left = document.querySelector(`#groups a[href="${opened.link}"]`);
  if (left instanceof HTMLElement && ["", "#findings"].includes(location.hash)) left.focus();
  opened = undefined;
}

/** @param {KeyboardEvent} event */
function press(event) {
  const focused = cases.find((steps) => steps.element.contains(document.activeElement));
  (opened ? opened.steps : (focused ?? cases[0]))?.press(event);
  if (!isShortcut(event)) return;
  if (event.key === "Escape" && opened) location.hash = "findings";
  if (event.key === "/" && list && !opened) {
    event.preventDefault();
    byId("search").focus();
  }
}

/** @param {Element} control */
async function copyBeside(control) {
  const code = control.parentElement?.querySelector("code");
  if (!code) return;
  try {
    await navigator.clipboard.writeText(code.textContent ?? "");
    control.textContent = "Copied";
  } catch {
    getSelection()?.selectAllChildren(code);
    control.textContent = "Selected";
  }
  setTimeout(() => control.replaceChildren("Copy"), 1500);
}

/** @param {HTMLElement} cell a button of the heat map */
function toggleExample(cell) {
  const wasOpen = cell.ariaExpanded === "true";
  document.querySelector("tr.example")?.remove();
  document.querySelector(".heat [aria-expanded=true]")?.setAttribute("aria-expanded", "false");
  const row = cell.closest("tr");
  if (wasOpen || !row) return;
  cell.ariaExpanded = "true";
  const content = command("Example", cell.dataset.example ?? "");
  row.after(el("tr", "example", el("td", { colspan: String(row.cells.length) }, content)));
}

function setUpTheme() {
  const toggle = byId("theme");
  let dark = matchMedia("(prefers-color-scheme: dark)").matches;
  const label = () => toggle.replaceChildren(dark ? "Light" : "Dark");
  toggle.addEventListener("click", () => {
    dark = !dark;
    document.documentElement.style.colorScheme = dark ? "dark" : "light";
    label();
  });
  label();
}

document.addEventListener("click", ({ target }) => {
  if (!(target instanceof HTMLElement)) return;
  if (target.matches(".copy")) copyBeside(target);
  if (target.dataset.example) toggleExample(target);
});
document.addEventListener("keydown", press);
window.addEventListener("hashchange", route);
setUpTheme();
for (const steps of [...cases].reverse()) steps.open(undefined);
route();
