// The page of one finding, and the heading of a case.

import { addressOf } from "./address.js";
import { button, command, count, el, hex } from "./dom.js";

/** @import { Details, Download, Finding, Group, Viewer } from "./payload.d.ts" */
/** @typedef {{ group: Group, finding: Finding }} Entry */

/**
 * @param {Finding} finding
 * @param {URLSearchParams} query the search and the filters, which the link carries along
 */
export function linkTo(finding, query) {
  return addressOf(`finding-${finding.id}`, query);
}

/** @param {Group} group */
export function drawSeverity({ severity, status }) {
  if (status !== "new") return el("span", "badge", `${status} ${severity}`);
  return el("span", `badge ${severity}`, `${severity === "error" ? "✗" : "!"} ${severity}`);
}

/** @param {Finding} finding */
export function drawPlace(finding) {
  const { arch, family, file, source, boundaries, functions } = finding;
  const within = functions > 1 ? ` in ${count(functions, "function")}` : "";
  const spoils = boundaries > 0 && `${count(boundaries, "boundary")}${within}`;
  const facts = [source, arch, family || file, spoils].filter(Boolean).join(" · ");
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
 * @param {URLSearchParams} query
 */
function drawNavigation(entries, finding, query) {
  const index = entries.findIndex((entry) => entry.finding === finding);
  /** @type {(label: string, entry: Entry | undefined) => HTMLElement | undefined} */
  const link = (label, entry) => entry && el("a", { href: linkTo(entry.finding, query) }, label);
  const back = el("a", { href: addressOf("findings", query) }, "← All findings");
  return el(
    "nav",
    { class: "siblings", "aria-label": "Findings" },
    el("span", "", back, " ", el("kbd", "", "Esc")),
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

/** @param {Details | undefined} details */
function drawHelp(details) {
  if (!details?.help) return undefined;
  const lines = details.help.replaceAll("\t", " ").split("\n").map(drawNote);
  return el("p", "help", el("b", "", "What to change"), lines);
}

/** @param {Finding} finding */
function drawSource({ source, details }) {
  if (!details?.excerpt.length) return undefined;
  const rows = details.excerpt.map(({ line, text }) =>
    el(
      "div",
      line === details.source_line ? "row marked" : "row",
      el("span", "", line),
      el("span", "", text.replaceAll("\t", "    ")),
    ),
  );
  return el("div", "excerpt source", el("div", "dim", source), rows);
}

/**
 * The culprit, and the instructions that lead up to the finding's boundary.
 * @param {Details | undefined} details
 */
function drawCodeExcerpt(details) {
  if (!details?.viewer || !details.focus) return undefined;
  const { viewer, focus, culprit } = details;
  const rows = viewer.listings.flatMap((listing, index) =>
    listing.lines.flatMap((line, at) => {
      const isCulprit = culprit?.at?.[0] === index && culprit.at[1] === at;
      if (!isCulprit && !(index === focus[0] && at <= focus[1] && at > focus[1] - 3)) return [];
      const codes = (line.codes ?? []).map((code) => listing.codes[code]?.text).join("; ");
      const text = [
        line.text,
        codes && el("span", "dim", `  ${codes}`),
        line.verdict === "wrong" && el("span", "bad", "  ✗ wrong here"),
        isCulprit && el("span", "remark", `  ← ${culprit.remark}`),
      ];
      const offset = el("span", "", hex(line.offset));
      return [el("div", isCulprit ? "row marked" : "row", offset, el("span", "", text))];
    }),
  );
  return el("div", "excerpt", rows);
}

/**
 * What the list shows of the finding that stands for its group.
 * @param {Finding} finding
 */
export function drawExample(finding) {
  const parts = [drawSource(finding), drawCodeExcerpt(finding.details), drawHelp(finding.details)];
  return el("div", "example-in-full", parts);
}

/** @param {Details | undefined} details */
function drawCulprit(details) {
  if (!details?.culprit) return undefined;
  const { at, rva, remark } = details.culprit;
  const line = at && details.viewer?.listings[at[0]]?.lines[at[1]];
  const place = line ? [el("code", "", line.text), ` at ${hex(line.offset)}`] : `RVA ${hex(rva)}`;
  return el("span", "", place, ": ", drawNote(remark));
}

/**
 * Why the page offers less for this finding than for others.
 * @param {Finding} finding
 */
function whatIsMissing({ kind, details, replay }) {
  const again = replay ? " The command above shows it again." : "";
  if (!details?.viewer) return `This page holds no step viewer for this finding.${again}`;
  if (details.download) return undefined;
  return kind.endsWith("-table")
    ? `It has no case: the fault is in how the file lays out its table, which a case does not keep.${again}`
    : `It has no case: its code could not be cut out of its file.${again}`;
}

/**
 * @param {Entry} entry
 * @param {{ entries: Entry[], query: URLSearchParams, meanings: Record<string, string> }} context
 */
export function drawFinding({ group, finding }, { entries, query, meanings }) {
  const { details } = finding;
  /** @type {(name: string, text: string | HTMLElement | false | undefined) => HTMLElement[]} */
  const fact = (name, text) => (text ? [el("dt", "", name), el("dd", "", text)] : []);
  const facts = [
    fact(finding.kind, meanings[finding.kind]),
    fact("At fault", drawCulprit(details)),
    fact("Harm", meanings[finding.harm]),
    fact("Group", group.heading !== finding.kind && group.heading),
    fact("Features", finding.features.join(", ")),
    fact("Unwinder", group.unwinder),
    fact("Registers", finding.registers.join(", ")),
    fact("Path", details?.path.join(" → ")),
    ...(details?.notes ?? []).map((note) => fact("Note", drawNote(note))),
  ];
  const missing = whatIsMissing(finding);
  return [
    drawNavigation(entries, finding, query),
    el(
      "div",
      "card finding",
      el("h1", { tabindex: "-1" }, drawSeverity(group), " ", finding.message),
      el("p", "", drawPlace(finding)),
      drawSource(finding),
      drawHelp(details),
      el("dl", "facts", facts.flat()),
      drawActions(finding.replay, details?.download),
      missing && el("p", "dim missing", missing),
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
