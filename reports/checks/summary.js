// The overview says all that was left out, and leads with the worst.

import assert from "node:assert/strict";
import test from "node:test";
import { ownCase, run, runs } from "./runs.js";
import { openFinding, text, texts, visit } from "./visit.js";

for (const [flag, value] of [
  ["--registers", "pc,sp"],
  ["--function", "subject"],
]) {
  test(`${flag} stands under "Not checked"`, () =>
    visit(run(0, "check", ownCase("misaligned-call"), flag, value), async (page) => {
      assert.ok((await text(page, "#unchecked")).includes(`${flag} ${value}`));
      assert.doesNotMatch(await text(page, "#verdict"), /Nothing was left out|100\.00%/);
      assert.match(await text(page, ".totals"), /^function\s+1\s/);
    }));
}

test(`missed cells of the matrix stand under "Not checked"`, () => {
  const swept = run(0, "sweep", "--arch", "arm", "--cases", "3");
  const missed = swept.json.coverage.filter(({ count }) => !count).length;
  return visit(swept, async (page) => {
    const listed = await text(page, "#unchecked");
    assert.ok(missed > 0 && listed.includes(`Cells of the coverage matrix not reached: ${missed}`));
    assert.match(listed, /--arch arm/);
  });
});

test("two unwinders do not double the count of functions", () => {
  const { json } = runs.failingSweep();
  return visit(runs.failingSweep(), async (page) => {
    assert.equal(await text(page, ".totals dd"), String(json.totals.functions / 2));
  });
});

test("what is not proved, assumed or not judged is listed by place", () =>
  visit(runs.proof(), async (page) => {
    assert.match(await text(page, "h1"), /^Passed with reservations:.*1 function not proved/);
    assert.match(await text(page, "#not-proved"), /an unknown jump.*dispatch\+0x10.*a\.dll/s);
    assert.match(await text(page, "#assumptions"), /a call never returns.*fail.*abort/s);
    assert.match(await text(page, "#not-judged"), /nothing leads there.*0x2000\.\.0x2020/s);
  }));

test("groups come worst first, each with a count and one example in full", () =>
  visit(runs.proof(), async (page) => {
    const [worst, milder] = await texts(page, ".group h3");
    assert.match(worst, /names the wrong slot.*1 finding · at a call/s);
    assert.match(milder, /a late restore.*5 findings · between calls/s);
    const example = await text(page, ".example-in-full");
    assert.match(example, /src\/a\.s:7.*saves at 0x28.*wrong here.*What to change/s);
  }));

test("the scoreboard sorts, keeps its headings, and names the registers", () =>
  visit(
    runs.failingSweep(),
    async (page) => {
      const table = page.locator(".scores").first();
      assert.deepEqual(await texts(table, ".judged-on td"), ["all registers", "pc, sp, rbp"]);
      const shares = () =>
        table
          .locator(".sorted td:nth-child(3)[data-right]")
          .evaluateAll((cells) => cells.map((cell) => Number(cell.dataset.right)));
      const worstFirst = (await shares()).toSorted((a, b) => a - b);
      assert.notDeepEqual(await shares(), worstFirst);
      await table.getByRole("button", { name: "framehop" }).click();
      assert.deepEqual(await shares(), worstFirst);
      await table.getByRole("button", { name: "framehop" }).click();
      assert.deepEqual(await shares(), worstFirst.toReversed());
      await table.locator(".sorted tr").last().scrollIntoViewIfNeeded();
      const box = page.locator("#scoreboard .scroll").first();
      assert.ok((await box.evaluate((element) => element.scrollTop)) > 0);
      const [frame, heading] = [box, table.locator("th").first()].map((it) => it.boundingBox());
      assert.ok(Math.abs((await frame).y - (await heading).y) < 2);
    },
    { viewport: { width: 1000, height: 400 } },
  ));

test("a score leads to findings that name their feature and their unwinder", () =>
  visit(runs.failingSweep(), async (page) => {
    const row = page.locator(".sorted tr:has(a[href*=feature])").first();
    const feature = await text(row, "th");
    await row.locator("a[href]").click();
    await page.locator("[aria-label=feature] option:checked", { hasText: feature }).waitFor({
      state: "attached",
    });
    await openFinding(page);
    const facts = await text(page, ".facts");
    assert.ok(facts.includes(feature), facts);
    assert.match(facts, /Unwinder\s+framehop/);
  }));
