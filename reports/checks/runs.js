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

function run(status, ...args) {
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

function fixture(name) {
  return path.join(fs.realpathSync(decodeURI(root)), "harness/tests/suite/explain", name);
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
  passingCase: once(() => run(0, "replay", fixture("../../../../corpus/case001.toml"))),
  failingCase: once(() => run(1, "replay", fixture("x64-slot.toml"))),
  check: once(() => run(1, "check", fixture(""))),
  missingFile: once(() => run(2, "check", "absent.dll", fixture("x64-slot.toml"))),
  hostile: once(() => {
    const { coverage, scoreboard, rows } = runs.failingSweep().json;
    const { json } = runs.check();
    const notes = [{ file: "file", message: "message" }];
    const whole = { ...json, coverage, scoreboard, rows: [...rows, ...json.rows] };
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
