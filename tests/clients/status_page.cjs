// Usage: node status_page.cjs BROWSER URL FOLDER SCENARIO. Uses the status page as a person would,
// and leaves screenshots in FOLDER. Each line that it prints asks test_browser.py for a step, whose
// answer it reads. The last has what it saw.
const readline = require("readline");
const { chromium } = require("playwright-core");

const [executablePath, url, folder, scenario] = process.argv.slice(2);
const answers = readline.createInterface({ input: process.stdin })[Symbol.asyncIterator]();
const seen = { overflow: [], errors: [] };

async function step(...words) {
  console.log(JSON.stringify(words));
  return JSON.parse((await answers.next()).value);
}

async function photograph(page) {
  for (const width of [390, 1060, 1280]) {
    await page.setViewportSize({ width, height: 900 });
    seen.overflow.push(await page.evaluate(() => document.documentElement.scrollWidth - innerWidth));
    await page.screenshot({ path: `${folder}/${width}.png` });
  }
}

// The address shows the filter once the rows do.
async function filter(page, words) {
  await page.fill("#filter", words);
  await page.waitForFunction((typed) => (new URLSearchParams(location.search).get("filter") ?? "") === typed, words);
}

const row = (page, text) => page.locator("#devices tbody tr", { hasText: text });
const button = (place, name) => place.getByRole("button", { name });
const atRest = (page) => page.locator("body:not(.acting, .moving)").waitFor();

async function lease(page) {
  const own = page.locator("#own");
  seen.lengths = await page.locator("#length option").allInnerTexts();
  await page.fill("#name", "<b>Sam");
  await page.selectOption("#length", "1800");
  await filter(page, "free");
  await button(row(page, "Pixel 7"), "Hold").dblclick();
  seen.progress = await page.locator("#progress:visible").innerText();
  await page.locator("#counts").getByText("1 checking").waitFor();
  await step("end the check");
  await button(own, "Release").waitFor();
  await atRest(page);
  // The second click of a slow double click lands on whatever is there by then.
  await button(own, "Release").dispatchEvent("click", { detail: 2 });
  await atRest(page);
  seen.afterDoubleClick = await step("leases");
  seen.held = await own.innerText();
  const end = new Date(await own.locator("time").getAttribute("datetime"));
  seen.endInTokyo = `(.*, )?0?${(end.getUTCHours() + 9) % 24}:0?${end.getUTCMinutes()}`;
  seen.adbSaid = await step("adb", await own.locator("code").innerText());

  await own.locator("code").click();
  await step("use another");
  await row(page, "last used by").waitFor();
  seen.selection = await page.evaluate(() => String(getSelection()).trim());

  await step("freeze");
  await page.locator(".stale #age").getByText("out of date").waitFor();
  await button(own, "Add 1 h").click();
  await page.screenshot({ path: `${folder}/stale.png` });
  await step("thaw");
  await page.locator("body:not(.stale, .acting)").waitFor();
  seen.afterStaleAdd = await step("leases");

  await step("fail checks");
  await filter(page, "");
  await button(row(page, "Pixel 6"), "Hold").click();
  seen.refusal = await page.locator("#notice:visible span").innerText();
  await row(page, "set aside").waitFor();
  await atRest(page);
  await photograph(page);
  await button(page.locator("#notice"), "Close").click();
  await page.locator("#notice").waitFor({ state: "hidden" });

  // The first hour brings it to within milliseconds of the limit.
  while (!(await own.innerText()).includes("the lab allows no longer")) {
    await button(own, "Add 1 h").click();
    await atRest(page);
  }
  seen.buttonsAtLimit = await own.getByRole("button").allInnerTexts();

  page.once("dialog", (dialog) => {
    seen.question = dialog.message();
    dialog.dismiss();
  });
  await button(row(page, "CI 42"), "Release").click();
  await atRest(page);
  seen.afterNo = await step("leases");
  page.once("dialog", (dialog) => dialog.accept());
  await button(row(page, "CI 42"), "Release").click();
  await button(own, "Release").click();
  await own.locator("table").waitFor({ state: "detached" });
  seen.afterAll = await step("leases");
  await page.reload();
  await page.locator("#controls").waitFor();
  seen.name = await page.inputValue("#name");
}

async function find(page) {
  const rows = page.locator("#devices tbody tr");
  seen.top = (await page.locator("#health, #counts, #queue").allInnerTexts()).join("\n");
  seen.counts = await page.locator("#counts li").allInnerTexts();
  seen.firstRows = (await rows.allInnerTexts()).slice(0, 4);
  seen.found = {};
  for (const words of ["pixel 7", "PIXEL_7a", "pix* free", "sdk=34", "sdk>=35", "model=Pixel 7",
    "label=sim west", "28051FDH200001", "nightly", "7-1.5", "sdk 34", "android 14",
    "model=Pixel 7 free", ""]) {
    await filter(page, words);
    seen.found[words] = await rows.count();
  }
  await filter(page, "sdk=x");
  seen.wrongFilter = await page.locator("#devices").innerText();
  await page.getByText("1 out of service").click();
  await row(page, "swollen").waitFor();
  seen.clickedCount = await rows.count();

  await filter(page, "");
  await button(row(page, "10.8.1.2"), "Hold").click();
  const line = page.locator("#own code", { hasText: "adb connect" });
  seen.adbSaid = await step("adb", await line.innerText());
  await atRest(page);
  seen.ownIsInView = (await line.boundingBox()).y > 0;
  await photograph(page);
}

// Gives the question that a click on `target` leads to.
async function answer(page, target, reply) {
  const asked = page.waitForEvent("dialog").then(async (dialog) => {
    await dialog[reply]();
    return dialog.message();
  });
  await target.click();
  const question = await asked;
  await atRest(page);
  return question;
}

async function care(page) {
  const own = page.locator("#own");
  await page.setViewportSize({ width: 390, height: 700 });
  const trouble = await row(page, "out of service").boundingBox();
  seen.troubleIsInView = trouble.y + trouble.height < 700;
  await page.screenshot({ path: `${folder}/queue.png` });
  await page.setViewportSize({ width: 1280, height: 900 });

  // The last phone goes to the top, and would push every other row down.
  const aim = await button(row(page, "Pixel 6"), "Hold").boundingBox();
  await page.mouse.move(aim.x + 9, aim.y + 9);
  await step("unplug the last");
  const fetched = () => page.waitForResponse(async (response) => (await response.text()).includes("1 missing"));
  await fetched();
  await fetched();
  await page.locator("#paused").waitFor();
  await page.screenshot({ path: `${folder}/paused.png` });
  await page.mouse.down();
  await page.mouse.up();
  seen.aimedAt = await own.locator("td[data-label=Model]").innerText();
  await atRest(page);
  await step("end mine");
  seen.endedEarly = await page.locator("#ended:visible span").innerText();

  // The page has not seen this shell yet.
  await step("open a shell");
  seen.beforeHold = await answer(page, button(row(page, "Pixel 7"), "Hold"), "dismiss");
  seen.shellLives = await step("try the shell");
  await page.mouse.move(0, 0);
  await row(page, "in use by").waitFor();

  await button(row(page, "Pixel 6"), "Hold").focus();
  await page.keyboard.press("Enter");
  await button(own, "Release").waitFor();
  await atRest(page);
  seen.focus = await own.locator(":focus").innerText();
  await page.setViewportSize({ width: 390, height: 700 });
  const [add, release] = await Promise.all(["Add", "Release"].map((name) => button(own, name).boundingBox()));
  seen.fitsFingers = Math.min(add.height, release.height) >= 44 && release.x - add.x - add.width >= 16;
  await photograph(page);

  seen.beforeRelease = await answer(page, button(row(page, "Moto"), "Release all 2").first(), "dismiss");
  await page.mouse.move(0, 0);
  await step("shorten mine");
  seen.timeUp = await page.locator("#ended:visible span").innerText();
  await page.setViewportSize({ width: 390, height: 700 });
  await page.screenshot({ path: `${folder}/ended.png` });
}

async function main() {
  const browser = await chromium.launch({ executablePath, args: ["--disable-background-networking"] });
  const page = await browser.newPage({ locale: "en-GB", timezoneId: "Asia/Tokyo" });
  page.setDefaultTimeout(60_000);
  page.on("pageerror", ({ message }) => seen.errors.push(message));
  await page.goto(url);
  await { lease, find, care }[scenario](page);
  await browser.close();
  console.log(JSON.stringify(["done", seen]));
  process.exit();
}

main();
