// Drives the HTML report in a browser. The tests share their runs, and so one process.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import test from "node:test";
import axe from "axe-core";
import { corpusCase, harness, newFolder, runs, run as sweep } from "./runs.js";
import { openFinding, selected, text, texts, visit } from "./visit.js";
import "./hosts.js";
import "./links.js";
import "./summary.js";
import "./viewer.js";

test("the first screen gives the verdict, the totals, the seed and the command", () => {
  const run = runs.passingSweep();
  return visit(run, async (page) => {
    const verdict = await text(page, "#verdict");
    assert.match(verdict, /Passed/);
    assert.match(verdict, /not checked/i);
    const { totals, seed, repeat } = run.json;
    for (const part of [totals.boundaries.toLocaleString("en-US"), `seed ${seed}`, repeat]) {
      assert.ok(verdict.includes(part), part);
    }
    const box = await page.locator("#verdict").boundingBox();
    assert.ok(box.y + box.height < page.viewportSize().height);
  });
});

test("a cell of the heat map leads to an example that runs in any folder", () => {
  const corpus = newFolder();
  fs.copyFileSync(corpusCase("case001"), path.join(corpus, "case001.toml"));
  const run = sweep(0, "sweep", "--cases", "300", "--arch", "x64", "--corpus", corpus);
  return visit(run, async (page) => {
    await page.locator(".heat [data-example]").first().press("Enter");
    const example = await text(page, ".example code");
    assert.doesNotMatch(await page.locator("#coverage").innerHTML(), /case001/);
    const args = example.split(" ").map((word) => word.replaceAll("'", ""));
    assert.equal(args.shift(), "harness");
    assert.equal(harness(args, newFolder()).status, 0, example);
  });
});

test("a finding opens at its boundary, with the cause in every pane", () =>
  visit(runs.failingCase(), async (page) => {
    await openFinding(page);
    assert.equal(await selected(page), "0x10");
    assert.match(await text(page, "#detail .status"), /rbx is at \[rsp\+0x28].*\[rsp\+0x20]/);
    assert.match(await text(page, "#detail .codes .blamed"), /SAVE_NONVOL rbx/);
    assert.match(await text(page, "#detail .codes .skipped"), /SAVE_XMM128/);
    assert.deepEqual(await texts(page, "#detail .registers .wrong th"), ["rbx"]);
    assert.match(await text(page, "#detail .slot.wrong"), /rbp.*\+0x20.*read for rbx/s);
    const holds = await texts(page, "#detail .slot:is(.saved, .return) .holds");
    assert.deepEqual(holds, ["return address", "rbp", "rdi", "rbx"]);
  }));

test("keys and clicks step between boundaries, and the link keeps the place", () =>
  visit(runs.failingCase(), async (page) => {
    await openFinding(page);
    const moves = { ArrowDown: "0x15", ArrowRight: "0x18", ArrowUp: "0x15", Home: "0x0" };
    for (const [key, offset] of Object.entries({ ...moves, ArrowLeft: "0x0", n: "0x10" })) {
      await page.keyboard.press(key);
      assert.equal(await selected(page), offset, key);
    }
    await page.locator("#detail .line", { hasText: "pop rdi" }).click();
    assert.match(await text(page, "#detail .status"), /right.*0x33, in the epilog/s);
    await page.reload();
    assert.equal(await selected(page), "0x33");
    await page.keyboard.press("Escape");
    await page.locator(".item:focus").waitFor();
  }));

test("a passing case has the same viewer", () =>
  visit(runs.passingCase(), async (page) => {
    assert.equal(await page.locator(".codes .ran").count(), 0);
    await page.keyboard.press("ArrowDown");
    assert.equal(await page.locator(".codes .ran").count(), 1);
    assert.equal(await page.locator(".slot.saved").count(), 1);
  }));

test("the search and the filters narrow the findings", () => {
  const run = runs.check();
  return visit(run, async (page) => {
    const items = () => texts(page, ".item");
    await page.selectOption("[aria-label=architecture]", "arm64");
    const onArm64 = run.json.findings.filter((finding) => finding.arch === "arm64");
    assert.equal((await items()).length, onArm64.length);
    await page.selectOption("[aria-label=architecture]", { index: 0 });
    await page.locator("h1").click();
    await page.keyboard.type("/RBX x64-slot");
    assert.match((await items()).join("\0"), /^rbx is at[^\0]*$/);
    await page.keyboard.type(" absent");
    assert.deepEqual(await items(), []);
    assert.match(await text(page, "#finding-count"), /^0 of \d+ findings/);
  });
});

for (const name of ["failingSweep", "check"]) {
  test(`${name}: a downloaded case replays by the command on the page`, () =>
    visit(runs[name](), async (page) => {
      await openFinding(page);
      const kind = await text(page, ".facts dt");
      const [download] = await Promise.all([
        page.waitForEvent("download"),
        page.click(".download"),
      ]);
      const folder = newFolder();
      await download.saveAs(path.join(folder, download.suggestedFilename()));
      const args = (await text(page, "#detail .command code")).split(" ").slice(1);
      const replayed = harness(args, folder);
      assert.equal(replayed.status, 1, replayed.stderr);
      assert.ok(replayed.stdout.includes(`error[${kind}]`));
    }));
}

test("the scoreboard sets unwinders side by side", () =>
  visit(runs.failingSweep(), async (page) => {
    const table = page.locator(".scores").first();
    assert.deepEqual(await texts(table, "thead th"), ["Feature", "winunwind", "framehop"]);
    assert.equal(await table.locator("td:nth-child(2) .bad").count(), 0);
    assert.notEqual(await table.locator("td:nth-child(3) .bad").count(), 0);
  }));

test("hostile text stays text", () =>
  visit(runs.hostile(), async (page) => {
    const isHarmless = async (selector) => {
      const shown = await page.locator(selector).textContent();
      assert.ok(shown.includes("</script><img src=x"));
      assert.ok(shown.includes("]]>|`&#x2f;\\u{1b}[31m\\u{0}\\u{202e}"));
      assert.ok(!shown.includes("\x1b") && !shown.includes("\u202e"));
      assert.equal(await page.locator("img").count(), 0);
    };
    const caveats = ["not-proved", "assumptions", "not-judged"];
    for (const part of [
      "verdict",
      "findings",
      "files",
      "scoreboard",
      "coverage",
      "stale",
      ...caveats,
    ]) {
      await isHarmless(`#${part}`);
    }
    await openFinding(page);
    await isHarmless("#detail .viewer");
    assert.doesNotMatch(await page.title(), /hacked/);
  }));

test("10,000 findings stay under 10 MB, open within 2 s, and state the cut", (t) => {
  const run = runs.crowded();
  assert.equal(run.json.findings.length, 10_000);
  const { size } = fs.statSync(run.file("index.html"));
  assert.ok(size < 10_000_000, `${size} bytes`);
  return visit(run, async (page) => {
    // The time that the page's own thread worked, so that a busy machine does not fail this.
    const session = await page.context().newCDPSession(page);
    await session.send("Performance.enable", { timeDomain: "threadTicks" });
    await page.reload();
    assert.match(await text(page, "#finding-count"), /^10,000 findings, 300 causes/);
    const { metrics } = await session.send("Performance.getMetrics");
    const seconds = metrics.find((metric) => metric.name === "TaskDuration").value;
    const loaded = await page.evaluate(
      () => performance.getEntriesByType("navigation")[0].duration,
    );
    t.diagnostic(
      `${size} bytes, ${seconds.toFixed(2)} s of work, loaded in ${loaded.toFixed()} ms`,
    );
    assert.ok(seconds > 0 && seconds < 2);
    assert.match(await text(page, "#cuts"), /leaves out the step viewer.*report\.json/);
    await page.fill("#search", "function_9999_end");
    assert.equal(await page.locator(".item").count(), 1);
  });
});

for (const [colorScheme, width] of [
  ["light", 1280],
  ["dark", 360],
]) {
  for (const name of ["failingSweep", "proof"]) {
    test(`${name}: accessible and within the window, ${colorScheme} at ${width} pixels`, () => {
      const audit = async (page) => {
        await page.evaluate(axe.source);
        const { violations } = await page.evaluate(() => {
          // Like rows are styled alike, and auditing hundreds of them is slow.
          for (const row of document.querySelectorAll("tr:nth-child(n+12)")) row.remove();
          return window.axe.run({ runOnly: ["wcag2a", "wcag2aa"], preload: false });
        });
        const named = violations.map(({ id, nodes }) => `${id}: ${nodes[0].html}`);
        assert.deepEqual(named, []);
        assert.ok((await page.evaluate(() => document.documentElement.scrollWidth)) <= width);
      };
      const steps = async (page) => {
        await audit(page);
        await openFinding(page);
        await audit(page);
      };
      return visit(runs[name](), steps, { colorScheme, viewport: { width, height: 800 } });
    });
  }
}

test("the theme follows the system, and the button changes it for good", () =>
  visit(
    runs.passingCase(),
    async (page) => {
      const red = () =>
        page.evaluate(() => +getComputedStyle(document.body).backgroundColor.match(/\d+/)[0]);
      assert.ok((await red()) < 64);
      await page.click("#theme");
      assert.ok((await red()) > 192);
      await page.reload();
      assert.ok((await red()) > 192);
    },
    { colorScheme: "dark" },
  ));
