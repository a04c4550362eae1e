import assert from "node:assert/strict";
import { given, logIn, open, scenario } from "./browser.mjs";

const text = encodeURIComponent(given.text);

await scenario(async (page) => {
  await logIn(page, "root");
  const paths = ["jobs/", `jobs/?user=${text}&${text}=${text}`, "job/1", `job/1?host=${text}&scope=${text}`, "users/", "projects/", "node/test/n01", `systems/test?metric=${text}`];
  for (const path of [...paths.map((path) => `/monitoring/${path}`), `/config?find=${text}`, "/config"]) {
    await open(page, path);
    assert.equal(await page.locator("main img, main script").count(), 0, path);
    assert.equal(await page.locator("main > .note").first().textContent(), given.text);
  }
  await open(page, "/monitoring/job/1");
  for (const selector of ["h1 small", "dd a", ".tag a", "pre", "summary", ".hosts a"]) {
    assert.ok((await page.locator(selector).allTextContents()).some((shown) => shown.includes(given.text)), selector);
  }
}, /status of 400/);
