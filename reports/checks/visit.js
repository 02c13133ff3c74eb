// Opening a report in headless Chromium, and reading it.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { after } from "node:test";
import { pathToFileURL } from "node:url";
import { chromium } from "playwright-core";
import { newFolder, setting } from "./runs.js";

export const browser = await chromium.launch({
  executablePath: setting("CHROMIUM"),
  args: ["--disable-gpu", "--disable-background-networking"],
});
after(() => browser.close());

/** Opens a report alone in a folder, offline. Any error or request fails the test. */
export async function visit(run, steps, options = {}) {
  const file = path.join(newFolder(), "index.html");
  fs.copyFileSync(run.file("index.html"), file);
  const url = pathToFileURL(file).href;
  const page = await browser.newPage({ offline: true, ...options });
  const complaints = [];
  page.on("console", (message) => complaints.push(message.text()));
  page.on("pageerror", (error) => complaints.push(error.message));
  page.on("request", (request) => request.url() === url || complaints.push(request.url()));
  await page.goto(url);
  await steps(page);
  await page.close();
  assert.deepEqual(complaints, []);
}

export const text = (page, selector) => page.locator(selector).first().innerText();
export const texts = (page, selector) => page.locator(selector).allInnerTexts();
export const selected = (page) => text(page, ".viewer:visible [aria-selected=true] .offset");

export async function openFinding(page) {
  await page.locator(".item").first().click();
  await page.locator("#detail .viewer").waitFor();
}
