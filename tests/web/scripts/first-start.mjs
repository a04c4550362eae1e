import assert from "node:assert/strict";
import { logIn, plotted, scenario } from "./browser.mjs";

await scenario(async (page) => {
  await logIn(page, "admin");
  assert.match(page.url(), /monitoring\/node\/local\//);
  // Samples appear without a reload.
  const count = () => page.evaluate(() => document.querySelector("[data-name=mem_used]")?.plot.data[1].filter(Boolean).length ?? 0);
  const before = await count();
  for (let round = 0; round < 600 && (await count()) <= before; round++) await page.waitForTimeout(200);
  assert.ok((await count()) > before);
  await page.locator("plot-figure").nth(5).waitFor();
  const [, gigabytes] = Object.values(await plotted(page, "mem_used"));
  assert.ok(gigabytes.some((value) => value > 0.01 && value < 100_000), `${gigabytes}`);
});
