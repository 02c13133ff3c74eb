// The address holds all that the page shows.

import assert from "node:assert/strict";
import path from "node:path";
import test from "node:test";
import { fixture, run, runs } from "./runs.js";
import { openFinding, text, texts, visit } from "./visit.js";

const state = async (page) => [
  await page.inputValue("#search"),
  await page.inputValue("[aria-label=architecture]"),
  await texts(page, ".item"),
];

test("the search and the filters outlive a reload, a finding, the menu and Back", () =>
  visit(runs.check(), async (page) => {
    const everything = await state(page);
    await page.click(".bar a[href='#files']");
    await page.click(".bar a[href='#findings']");
    await page.fill("#search", "subject &");
    await page.fill("#search", "subject");
    await page.selectOption("[aria-label=architecture]", "arm64");
    const narrowed = await state(page);
    assert.ok(narrowed[2].length > 0 && narrowed[2].length < everything[2].length);
    await page.reload();
    assert.deepEqual(await state(page), narrowed);
    await openFinding(page);
    await page.reload();
    assert.match(await text(page, ".siblings"), new RegExp(`1 of ${narrowed[2].length}`));
    await page.goBack();
    await page.locator(".item").first().waitFor();
    assert.deepEqual(await state(page), narrowed);
    await page.click(".bar a[href^='#files']");
    assert.deepEqual(await state(page), narrowed);
    await page.evaluate(() => history.go(-2));
    await page.waitForFunction(() => !document.getElementById("search").value);
    assert.deepEqual(await state(page), everything);
  }));

test("the search knows severities, and registers however they are spaced", () => {
  const { findings } = runs.check().json;
  const losesPc = findings.filter(({ registers }) => registers.join().startsWith("pc,sp"));
  return visit(runs.check(), async (page) => {
    for (const [words, matching] of [
      ["error", findings.filter(({ severity }) => severity === "error")],
      ["pc,sp", losesPc],
      ["pc, sp", losesPc],
    ]) {
      await page.fill("#search", words);
      assert.ok(matching.length > 0);
      assert.match(await text(page, "#finding-count"), new RegExp(`^${matching.length} `), words);
    }
  });
});

test("a finding's link does not depend on how its file's path is spelt", async () => {
  const links = [];
  for (const folder of [fixture(""), `${fixture("")}/../${path.basename(fixture(""))}/.`]) {
    await visit(run(1, "check", `${folder}/x64-slot.toml`), async (page) => {
      links.push(await page.locator(".item").first().getAttribute("href"));
    });
  }
  assert.match(links[0], /^#finding-\w+$/);
  assert.equal(links[0], links[1]);
});

test("a dead link says so", () =>
  visit(runs.check(), async (page) => {
    assert.ok(await page.locator("#dead-link").isHidden());
    await page.evaluate(() => location.assign("#finding-0123456789/4"));
    await page.locator("#dead-link:focus").waitFor();
    assert.ok(await page.locator(".item").first().isVisible());
  }));

test("a row of the files leads to its findings", () =>
  visit(runs.check(), async (page) => {
    await page.locator("#files a", { hasText: "arm64-size" }).click();
    await page.locator("#finding-count", { hasText: /^1 of/ }).waitFor();
    assert.match(await text(page, ".item"), /arm64-size/);
    assert.match(await page.inputValue("[aria-label=file]"), /arm64-size/);
  }));
