// Real output against the published JSON schema and the usual JUnit schema.

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import fs from "node:fs";
import test from "node:test";
import Ajv from "ajv/dist/2020.js";
import { runs, setting } from "./runs.js";

// The schema lets later releases add fields. This one must have described all of its own.
const schema = JSON.parse(
  fs.readFileSync(new URL("../schema/report.schema.json", import.meta.url), "utf8"),
  (_, value) => (value?.properties ? { ...value, additionalProperties: false } : value),
);
const fits = new Ajv({ allowUnionTypes: true }).compile(schema);

function xmllint(...args) {
  const result = spawnSync("xmllint", ["--nonet", ...args], { encoding: "utf8" });
  assert.equal(result.status, 0, result.error?.message ?? result.stderr);
  return result.stdout.trim();
}

for (const [name, run] of Object.entries(runs)) {
  test(`${name}: report.json fits the schema`, () => {
    assert.ok(fits(run().json), JSON.stringify(fits.errors));
  });

  test(`${name}: junit.xml is valid, and fails just when the run does`, () => {
    const { file, json } = run();
    xmllint("--noout", "--schema", setting("JUNIT_SCHEMA"), file("junit.xml"));
    const has = (tag) => xmllint("--xpath", `boolean(//${tag})`, file("junit.xml")) === "true";
    const fails = json.findings.some((f) => f.severity === "error" && f.status === "new");
    assert.equal(has("failure"), fails);
    assert.equal(has("error"), json.problems.length > 0);
  });
}

test("the schema refuses what is no report", () => {
  const { json } = runs.failingCase();
  assert.ok(!fits({ ...json, totals: { ...json.totals, wrong: "9" } }));
  assert.ok(!fits({ ...json, findings: [{ ...json.findings[0], arch: "x86" }] }));
});

test("hostile text comes back out of the XML as text", () => {
  const text = xmllint("--xpath", "string(//error/@message)", runs.hostile().file("junit.xml"));
  assert.match(text, /^message<\/script><img .*>]]>\|`&#x2f;\\u\{1b}\[31m\\u\{0}\\u\{202e}$/);
});
