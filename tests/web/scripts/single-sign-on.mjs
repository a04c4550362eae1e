import assert from "node:assert/strict";
import { click, given, open, scenario, texts } from "./browser.mjs";

await scenario(async (page) => {
  const begin = async () => {
    await page.context().clearCookies();
    await open(page, "/config");
    await click(page, "link", "Log in with single sign-on");
  };
  for (const [name, roles] of [["alice", "user"], ["sam", "support"]]) {
    await begin();
    await page.locator("[name=login]").fill(name);
    await page.locator("[name=password]").fill("any");
    await click(page, "button", "Sign-in");
    await click(page, "button", "Continue");
    assert.deepEqual([page.url(), await texts(page, "dd")], [`${given.url}/config`, [name, roles]]);
  }
  await begin();
  await click(page, "link", "[ Cancel ]");
  assert.deepEqual(await texts(page, "[role=alert]"), ["The provider has refused the login: access_denied"]);
}, /status of 40[14]/);
