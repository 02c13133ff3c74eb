// Wires up the page, and shows what its address asks for.

import { addressOf, readAddress, replaceAddress } from "./address.js";
import { byId, isShortcut } from "./dom.js";
import { drawCaseHeading, drawFinding } from "./finding.js";
import { FindingList } from "./findings.js";
import { sortScores, toggleExample } from "./tables.js";
import { setUpTheme } from "./theme.js";
import { drawUnjudged, isUnjudged, positionOf, StepViewer } from "./viewer.js";

/** @import { Payload } from "./payload.d.ts" */
/** @import { Entry } from "./finding.js" */

document.getElementById("no-script")?.remove();
/** @type {Payload} */
const payload = JSON.parse(byId("payload").textContent ?? "");
const list = payload.groups.length ? new FindingList(payload.groups, keepQuery) : undefined;
const cases = payload.viewers.map(({ viewer, download }) => {
  const steps = new StepViewer(viewer);
  byId("cases").append(drawCaseHeading(viewer, download), steps.element);
  return steps;
});
/** @type {{ id: string, steps: StepViewer | undefined } | undefined} */
let opened;

/** @param {URLSearchParams} query */
function keepQuery(query) {
  replaceAddress("findings", query);
  carryQuery(query);
}

/**
 * Makes the links between the sections keep the search and the filters.
 * @param {URLSearchParams} query
 */
function carryQuery(query) {
  for (const link of document.querySelectorAll(".bar nav a")) {
    const target = link.getAttribute("href")?.match(/[\w-]+/)?.[0] ?? "";
    link.setAttribute("href", addressOf(target, query));
  }
}

/**
 * @param {Entry} entry
 * @param {number | undefined} position
 * @param {URLSearchParams} query
 */
function openFinding(entry, position, query) {
  const { id, details } = entry.finding;
  const detail = byId("detail");
  const context = { entries: list?.shown ?? [], query, meanings: payload.meanings };
  detail.replaceChildren(...drawFinding(entry, context));
  window.scrollTo(0, 0);
  detail.querySelector("h1")?.focus();
  opened = { id, steps: undefined };
  if (!details?.viewer) return;
  const { viewer, focus, culprit } = details;
  if (isUnjudged(viewer)) return detail.append(drawUnjudged(viewer));
  const onMove = (/** @type {number} */ at) => replaceAddress(`finding-${id}/${at}`, query);
  opened.steps = new StepViewer(viewer, { onMove, culprit });
  detail.append(opened.steps.element);
  opened.steps.open(position ?? (focus ? positionOf(viewer, focus) : undefined));
}

function route() {
  const { target, id, position, query } = readAddress();
  list?.show(query);
  carryQuery(query);
  const entry = list?.all.find(({ finding }) => finding.id === id);
  const isDead = id !== undefined && !entry;
  byId("overview").hidden = !!entry;
  byId("detail").hidden = !entry;
  byId("dead-link").hidden = !isDead;
  if (entry) return openFinding(entry, position, query);
  if (isDead) byId("dead-link").focus();
  // The browser finds no anchor that has a query, or that was hidden when it looked.
  document.getElementById(target)?.scrollIntoView();
  const left = opened && document.querySelector(`#groups a[href^="#finding-${opened.id}"]`);
  if (left instanceof HTMLElement && ["", "findings"].includes(target)) left.focus();
  opened = undefined;
}

/** @param {KeyboardEvent} event */
function press(event) {
  const focused = cases.find((steps) => steps.element.contains(document.activeElement));
  (opened ? opened.steps : (focused ?? cases[0]))?.press(event);
  if (!isShortcut(event)) return;
  if (event.key === "Escape" && opened) location.hash = addressOf("findings", readAddress().query);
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

document.addEventListener("click", ({ target }) => {
  if (!(target instanceof HTMLElement)) return;
  if (target.matches(".copy")) copyBeside(target);
  if (target.matches(".sort")) sortScores(target);
  if (target.dataset.example) toggleExample(target);
});
document.addEventListener("keydown", press);
window.addEventListener("hashchange", route);
setUpTheme();
for (const steps of [...cases].reverse()) steps.open(undefined);
route();
