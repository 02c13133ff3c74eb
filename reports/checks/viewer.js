// The step viewer tells the truth about the stack, and can be used in a small window.

import assert from "node:assert/strict";
import test from "node:test";
import { corpusCase, harness, ownCase, run, runs } from "./runs.js";
import { openFinding, selected, text, texts, visit } from "./visit.js";

const stepTo = (page, offset) =>
  page.locator(".viewer:visible .line .offset", { hasText: new RegExp(`^${offset}$`) }).click();

/** Replays a case of the corpus, and goes to one boundary. */
function atBoundary(name, offset, steps) {
  return visit(run(0, "replay", corpusCase(name)), async (page) => {
    await stepTo(page, offset);
    await steps(page);
  });
}

test("what the judge scrambles is shown as such, with the reason", () =>
  atBoundary("case123", "0x8", async (page) => {
    assert.deepEqual(await texts(page, ".registers tr:has(.scrambled) th"), ["x19", "lr"]);
    assert.match(await text(page, ".registers .why"), /the code has not changed it/);
    await stepTo(page, "0x10");
    assert.equal(await page.locator(".slot.spent, .scrambled, .why").count(), 0);
    await page.keyboard.press("ArrowDown");
    const spent = await texts(page, ".slot.spent .holds");
    assert.deepEqual(spent, ["spent: return address", "spent: x19"]);
    assert.match(await text(page, ".stack .why"), /The code did not wipe it/);
  }));

test("a right read of a slot is not blamed for a wrong read of the same slot", () =>
  visit(run(1, "replay", ownCase("shared-slot")), async (page) => {
    assert.match(await text(page, ".slot.wrong .holds"), /return address/);
    assert.match(await text(page, ".slot.wrong .read"), /✗\sread for rbx/);
    assert.match(await text(page, ".slot.wrong .good"), /←\sread for pc/);
  }));

test("pc that comes from the live lr is not said to come from lr's slot", () =>
  atBoundary("case209", "0xa", async (page) => {
    assert.deepEqual(await texts(page, ".slot .read:not(:empty)"), ["←\u00a0read for lr"]);
    assert.doesNotMatch(await text(page, ".registers tbody tr"), /\[sp/);
  }));

test("no two slots of the picture overlap", () =>
  atBoundary("case152", "0x58", async (page) => {
    const values = (name) => texts(page, `.slot:has(.holds:text-is("${name}")) .value`);
    for (const name of ["cpsr", "fpcr", "fpsr"]) {
      assert.match((await values(name)).join(), /^0x[0-9a-f]{8}$/, name);
    }
    const slots = await page.evaluate(() => {
      const { viewers } = JSON.parse(document.getElementById("payload").textContent);
      return viewers[0].viewer.listings[0].lines.at(-1).step.stack;
    });
    for (const [index, slot] of slots.slice(1).entries()) {
      assert.equal(slot.offset + slot.size, slots[index].offset);
    }
  }));

test("a place has one name, in the heading, the viewer and the replay", async () => {
  const checked = run(1, "check", ownCase("nameless-fragment"));
  await visit(checked, async (page) => {
    await openFinding(page);
    assert.equal(await text(page, "#detail .where code"), "0x1000+0x4");
    assert.equal(await selected(page), "0x4");
    assert.deepEqual(new Set(await texts(page, "#detail .function b")), new Set(["0x1000"]));
  });
  const { stdout } = harness(["replay", ownCase("nameless-fragment")]);
  assert.match(stdout, /0x1000\+0x4 \(x64\)/);
  assert.match(stdout, /0x4 .*mov rbx, rcx.*WRONG/);
});

test("a warning calls no right boundary wrong", async () => {
  const checked = run(0, "check", ownCase("misaligned-call"));
  await visit(checked, async (page) => {
    await openFinding(page);
    assert.match(await text(page, "#detail .status"), /right.*Before 0x4/s);
    assert.equal(await page.locator(".line.wrong").count(), 0);
  });
  const { stdout } = harness(["check", ownCase("misaligned-call")]);
  assert.match(stdout, /> +0x4 +call rcx.* ok/);
  assert.doesNotMatch(stdout, /WRONG/);
});

test("a fault of the table speaks of no path", () =>
  visit(run(1, "check", ownCase("table-fault")), async (page) => {
    await page.selectOption("[aria-label=kind]", "malformed-table", { force: true });
    await openFinding(page);
    assert.doesNotMatch(await text(page, "#detail"), /path/i);
    assert.match(await text(page, "#detail .codes"), /PUSH_NONVOL rbx/);
    assert.equal(await page.locator("#detail .toolbar").count(), 0);
  }));

test("a fault of the table that no case can hold says so", () =>
  visit(runs.caseless(), async (page) => {
    await openFinding(page);
    assert.match(await text(page, ".missing"), /no case: the fault is in how the file lays out/);
  }));

test("the culprit is marked in place of the instruction that ran last", () =>
  visit(runs.proof(), async (page) => {
    await openFinding(page);
    assert.match(await text(page, ".line.culprit"), /rbx.*saves at 0x28/s);
    assert.doesNotMatch(await text(page, "#detail .status"), /right until/);
    assert.match(await text(page, "#detail .help"), /What to change.*\.seh_savereg rbx/s);
    assert.match(await text(page, "#detail .source .marked"), /7\s+mov \[rsp\+0x28], rbx/);
  }));

test("in a small window, the code, the stack and the keys are in sight while stepping", () =>
  visit(
    runs.failingCase(),
    async (page) => {
      await openFinding(page);
      for (const key of ["ArrowDown", "ArrowDown", "ArrowUp"]) {
        await page.keyboard.press(key);
        for (const part of ["[aria-selected]", ".slot.wrong", ".keys", ".status"]) {
          const isInSight = await page.locator(`#detail ${part}`).evaluate((element) => {
            const { x, y, width, height } = element.getBoundingClientRect();
            return element.contains(document.elementFromPoint(x + width / 2, y + height / 2));
          });
          assert.ok(isInSight, `${part} after ${key}`);
        }
      }
      assert.match(await text(page, "#detail .keys"), /step.*n next wrong/s);
    },
    { viewport: { width: 420, height: 800 } },
  ));
