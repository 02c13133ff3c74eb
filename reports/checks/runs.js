// Real runs of the harness, each in a folder of its own.

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import fs from "node:fs";
import os from "node:os";
import path from "node:path";

const root = new URL("../..", import.meta.url).pathname;
const scratch = fs.mkdtempSync(path.join(os.tmpdir(), "winunwind-"));
process.on("exit", () => fs.rmSync(scratch, { recursive: true }));

export const HOSTILE = `</script><img src=x onerror="document.title='hacked'">]]>|\`&#x2f;\x1b[31m\0\u202e`;

export function setting(name) {
  assert.ok(process.env[name], `${name} is not set; start these tests with ./run`);
  return process.env[name];
}

export function harness(args, cwd = scratch) {
  return spawnSync(setting("HARNESS"), args, { cwd, encoding: "utf8", maxBuffer: 1 << 30 });
}

export function newFolder() {
  return fs.mkdtempSync(path.join(scratch, "run-"));
}

export function run(status, ...args) {
  const cwd = newFolder();
  const result = harness([...args, "--report", "report"], cwd);
  assert.equal(result.status, status, `${args.join(" ")}: ${result.stderr}`);
  const file = (name) => path.join(cwd, "report", name);
  return { cwd, file, json: JSON.parse(fs.readFileSync(file("report.json"), "utf8")) };
}

/** Draws a report that a test has changed, as the only shard of a job. */
function redraw(status, json) {
  const file = path.join(newFolder(), "report.json");
  fs.writeFileSync(file, JSON.stringify({ ...json, shard: { index: 1, count: 1 } }));
  return run(status, "merge", file);
}

function once(make) {
  let made;
  return () => (made ??= make());
}

export function fixture(name) {
  return path.join(fs.realpathSync(decodeURI(root)), "harness/tests/suite/explain", name);
}

export function corpusCase(name) {
  return fixture(`../../../../corpus/${name}.toml`);
}

/** A case beside these tests. */
export function ownCase(name) {
  return fixture(`../../../../reports/checks/cases/${name}.toml`);
}

/** Puts the hostile text into every string that is not a name from a fixed list. */
function poison(value, key) {
  const fixed = ["arch", "kind", "severity", "status", "region", "verdict", "command"];
  if (typeof value === "string") return fixed.includes(key) ? value : value + HOSTILE;
  if (Array.isArray(value)) return value.map((item) => poison(item, key));
  if (!value || typeof value !== "object") return value;
  return Object.fromEntries(Object.entries(value).map(([k, v]) => [k, poison(v, k)]));
}

export const runs = {
  passingSweep: once(() => run(0, "sweep", "--cases", "300")),
  exhaustive: once(() => run(0, "sweep", "--exhaustive", "--shard", "1/5000")),
  failingSweep: once(() =>
    run(
      1,
      ..."sweep --family x64::epilogs::* --cases 12 --unwinder winunwind --unwinder framehop".split(
        " ",
      ),
    ),
  ),
  passingCase: once(() => run(0, "replay", corpusCase("case001"))),
  failingCase: once(() => run(1, "replay", fixture("x64-slot.toml"))),
  check: once(() => run(1, "check", fixture(""))),
  missingFile: once(() => run(2, "check", "absent.dll", fixture("x64-slot.toml"))),
  caseless: once(() => {
    const { json } = run(1, "check", ownCase("table-fault"));
    const findings = json.findings.filter(({ kind }) => kind === "malformed-table");
    return redraw(1, { ...json, findings: findings.map(({ case: _, ...finding }) => finding) });
  }),
  proof: once(() => {
    const { json } = runs.failingCase();
    const [first] = json.findings;
    const place = { file: "a.dll", arch: "x64" };
    const mild = (name) => ({ ...first, function: name, group: "a late restore", at_call: false });
    const grave = {
      ...first,
      group: "a code names the wrong slot",
      at_call: true,
      help: "Write `.seh_savereg rbx, 0x28`.",
      culprit: { rva: first.rva + 0xb, remark: "saves at 0x28, and its code says 0x20" },
      source: { file: "src/a.s", line: 7, excerpt: [{ line: 7, text: "\tmov [rsp+0x28], rbx" }] },
    };
    const findings = [grave, ...["a", "b", "c", "d", "e"].map(mild)];
    return redraw(0, {
      ...json,
      command: "check",
      viewers: [],
      findings: findings.map((finding) => ({ ...finding, status: "allowed" })),
      narrowings: ["--function a: no other function is checked"],
      settings_file: "winunwind.toml",
      not_proved: [{ ...place, function: "dispatch", offset: 16, reason: "an unknown jump" }],
      assumptions: [
        { ...place, function: "fail", reason: "a call never returns", detail: "abort" },
      ],
      not_judged: [
        { ...place, rva: 0x2000, size: 32, reason: "nothing leads there", place: "f+0x8" },
      ],
    });
  }),
  hostile: once(() => {
    const { coverage, scoreboard, rows } = runs.failingSweep().json;
    const { json } = runs.check();
    const notes = [{ file: "file", message: "message" }];
    const { findings, not_proved, assumptions, not_judged, narrowings } = runs.proof().json;
    const whole = {
      ...json,
      ...{ coverage, scoreboard, not_proved, assumptions, not_judged, narrowings },
      rows: [...rows, ...json.rows],
      findings: [...json.findings, ...findings],
    };
    const more = { problems: notes, skipped: notes, stale_baseline: ["entry"] };
    return redraw(2, { ...poison({ ...whole, ...more }), unchecked: { [HOSTILE]: 1 } });
  }),
  crowded: once(() => {
    const { json } = runs.failingCase();
    const [{ viewer, case: file, ...finding }] = json.findings;
    const findings = Array.from({ length: 10_000 }, (_, number) => ({
      ...finding,
      ...(number % 10 === 0 && { viewer, case: file }),
      function: `library::module${number % 97}::function_${number}_end`,
      cause: `cause ${number % 300}`,
    }));
    return redraw(1, { ...json, command: "check", viewers: [], findings });
  }),
};
