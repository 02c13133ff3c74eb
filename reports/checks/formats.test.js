// Real output against the published JSON schema, the usual JUnit schema, and SARIF's.

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import fs from "node:fs";
import test from "node:test";
import Draft7 from "ajv";
import Ajv from "ajv/dist/2020.js";
import addFormats from "ajv-formats";
import { runs, setting } from "./runs.js";

// The schema lets later releases add fields. This one must have described all of its own.
const schema = JSON.parse(
  fs.readFileSync(new URL("../schema/report.schema.json", import.meta.url), "utf8"),
  (_, value) => (value?.properties ? { ...value, additionalProperties: false } : value),
);
const fits = new Ajv({ allowUnionTypes: true }).compile(schema);

const readJson = (file) => JSON.parse(fs.readFileSync(file, "utf8"));
// One of its patterns has a bracket that only the older syntax of regular expressions allows.
const sarifChecker = addFormats(new Draft7({ strict: false, unicodeRegExp: false }));
const isSarif = sarifChecker.compile(readJson(setting("SARIF_SCHEMA")));

function xmllint(...args) {
  const result = spawnSync("xmllint", ["--nonet", ...args], { encoding: "utf8" });
  assert.equal(result.status, 0, result.error?.message ?? result.stderr);
  return result.stdout.trim();
}

for (const [name, run] of Object.entries(runs)) {
  test(`${name}: report.json fits the schema`, () => {
    assert.ok(fits(run().json), JSON.stringify(fits.errors));
  });

  test(`${name}: report.sarif is valid, and has each finding once`, () => {
    const log = readJson(run().file("report.sarif"));
    assert.ok(isSarif(log), JSON.stringify(isSarif.errors));
    const fingerprints = log.runs[0].results.map((it) => JSON.stringify(it.partialFingerprints));
    assert.equal(new Set(fingerprints).size, run().json.findings.length);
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

test("SARIF's schema refuses a path that is no URI", () => {
  const log = readJson(runs.check().file("report.sarif"));
  log.runs[0].results[0].locations[0].physicalLocation.artifactLocation.uri = "a b\\c.dll";
  assert.ok(!isSarif(log));
});

test("hostile text comes back out of the XML as text", () => {
  const text = xmllint("--xpath", "string(//error/@message)", runs.hostile().file("junit.xml"));
  assert.match(text, /^message<\/script><img .*>]]>\|`&#x2f;\\u\{1b}\[31m\\u\{0}\\u\{202e}$/);
});
