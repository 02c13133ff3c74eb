// The page of one finding, and the heading of a case.

import { button, command, count, el, hex } from "./dom.js";

/** @import { Download, Finding, Group, Viewer } from "./payload.d.ts" */
/** @typedef {{ group: Group, finding: Finding }} Entry */

/** @param {Finding} finding */
export function linkTo(finding) {
  return `#finding-${finding.id}`;
}

/** @param {Group} group */
export function drawSeverity({ severity, status }) {
  if (status !== "new") return el("span", "badge", `${status} ${severity}`);
  return el("span", `badge ${severity}`, `${severity === "error" ? "✗" : "!"} ${severity}`);
}

/** @param {Finding} finding */
export function drawPlace(finding) {
  const { arch, family, file, boundaries, functions } = finding;
  const within = functions > 1 ? ` in ${count(functions, "function")}` : "";
  const spoils = boundaries > 0 && `${count(boundaries, "boundary")}${within}`;
  const facts = [arch, family || file, spoils].filter(Boolean).join(" · ");
  const place = el("code", "", `${finding.function}+${hex(finding.offset)}`);
  return el("span", "where", place, " ", el("span", "dim", facts));
}

/** @param {Download} download */
function drawDownload({ name, text, replay }) {
  const element = button("Download the case", () => {
    const href = URL.createObjectURL(new Blob([text], { type: "application/toml" }));
    el("a", { href, download: name }).click();
    // The command for the run's own machine is of no use where the file is now.
    const actions = element.closest(".actions");
    actions?.querySelector(".command")?.replaceWith(command("Replay the download", replay));
  });
  element.classList.add("download");
  return element;
}

/**
 * @param {string} replay
 * @param {Download | null | undefined} download
 */
function drawActions(replay, download) {
  const line = replay || download?.replay;
  return el("div", "actions", line && command("Replay", line), download && drawDownload(download));
}

/**
 * @param {Entry[]} entries the findings that the filters let through
 * @param {Finding} finding
 */
function drawNavigation(entries, finding) {
  const index = entries.findIndex((entry) => entry.finding === finding);
  /** @type {(label: string, entry: Entry | undefined) => HTMLElement | undefined} */
  const link = (label, entry) => entry && el("a", { href: linkTo(entry.finding) }, label);
  return el(
    "nav",
    { class: "siblings", "aria-label": "Findings" },
    el("a", { href: "#findings" }, "← All findings"),
    index >= 0 && [
      el("span", "dim", `${index + 1} of ${entries.length}`),
      link("Previous", entries[index - 1]),
      link("Next", entries[index + 1]),
    ],
  );
}

/**
 * Sets what stands between backticks as code.
 * @param {string} note
 */
function drawNote(note) {
  const parts = note.split(/`([^`]+)`/);
  const drawn = parts.map((part, index) => (index % 2 ? el("code", "", part) : part));
  return el("span", "", drawn);
}

/**
 * @param {Entry} entry
 * @param {Entry[]} entries
 */
export function drawFinding({ group, finding }, entries) {
  const { details } = finding;
  /** @type {(name: string, text: string | HTMLElement | false | undefined) => HTMLElement[]} */
  const fact = (name, text) => (text ? [el("dt", "", name), el("dd", "", text)] : []);
  const facts = [
    fact(group.kind, group.meaning),
    fact("Unwinder", group.unwinder !== "winunwind" && group.unwinder),
    fact("Registers", finding.registers),
    fact("Path", details?.path.join(" → ")),
    ...(details?.notes ?? []).map((note) => fact("Note", drawNote(note))),
  ];
  const noViewer = "This page holds no step viewer for this finding.";
  return [
    drawNavigation(entries, finding),
    el(
      "div",
      "card finding",
      el("h1", { tabindex: "-1" }, drawSeverity(group), " ", finding.message),
      el("p", "", drawPlace(finding)),
      el("dl", "facts", facts.flat()),
      drawActions(finding.replay, details?.download),
      !details?.viewer && el("p", "dim", noViewer),
    ),
  ];
}

/**
 * @param {Viewer} viewer
 * @param {Download | null} download
 */
export function drawCaseHeading({ title, arch, unwinder }, download) {
  const setting = unwinder === "winunwind" ? arch : `${arch} · ${unwinder}`;
  const heading = el("h2", "", title || "The case", el("span", "aside", setting));
  return el("div", "case-heading", heading, download && drawDownload(download));
}
