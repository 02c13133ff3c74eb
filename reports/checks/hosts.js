// The page works in Firefox too, and from a server that confines it.

import assert from "node:assert/strict";
import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import test from "node:test";
import { pathToFileURL } from "node:url";
import puppeteer from "puppeteer-core";
import { runs, setting } from "./runs.js";
import { browser, text } from "./visit.js";

/**
 * From the verdict through the search to a finding, one step on, and back. It uses only what the
 * pages of Playwright and Puppeteer have in common.
 */
async function followMainPath(page, url) {
  const complaints = [];
  page.on("pageerror", (error) => complaints.push(error.message));
  const read = async (selector) => {
    const element = await page.waitForSelector(selector);
    return element.evaluate((it) => it.value ?? it.textContent);
  };
  await page.goto(url);
  assert.match(await read("h1"), /^Failed/);
  assert.equal(await page.$("#no-script"), null);
  await page.click("#theme");
  await page.type("#search", "x64-slot");
  await page.click(".item");
  assert.equal(await read("[aria-selected] .offset"), "0x10");
  await page.keyboard.press("ArrowDown");
  assert.match(await read(".slot.wrong .read"), /read for rbx/);
  await page.reload();
  assert.equal(await read("[aria-selected] .offset"), "0x15");
  await page.keyboard.press("Escape");
  assert.match(await read(".item:focus"), /^rbx is at/);
  assert.equal(await read("#search"), "x64-slot");
  assert.deepEqual(complaints, []);
}

/** Serves the page alone, on this machine, and gives the paths that were asked for. */
async function serve(policy, steps) {
  const asked = new Set();
  const server = http.createServer((request, response) => {
    asked.add(request.url);
    response.writeHead(200, { "Content-Type": "text/html", "Content-Security-Policy": policy });
    response.end(fs.readFileSync(runs.check().file("index.html")));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const page = await browser.newPage();
  try {
    await steps(page, `http://127.0.0.1:${server.address().port}/index.html`);
  } finally {
    await page.close();
    server.close();
  }
  return [...asked];
}

const INLINE_ONLY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'";

for (const policy of [INLINE_ONLY, `sandbox allow-scripts; ${INLINE_ONLY}`]) {
  test(`the main path works under the policy ${policy}`, async () => {
    assert.deepEqual(await serve(policy, followMainPath), ["/index.html"]);
  });
}

test("under a policy that forbids its script, the page gives the verdict and says what to do", () =>
  serve("default-src 'self'", async (page, url) => {
    await page.goto(url);
    assert.match(await text(page, "h1"), /^Failed/);
    assert.match(await text(page, "#no-script"), /content policy.*saved copy/);
  }));

test("the main path works in Firefox", async () => {
  // Playwright drives only its own build of Firefox.
  const firefox = await puppeteer.launch({
    browser: "firefox",
    executablePath: setting("FIREFOX"),
  });
  try {
    await followMainPath(
      await firefox.newPage(),
      pathToFileURL(runs.check().file("index.html")).href,
    );
  } finally {
    await firefox.close();
  }
});
