// Usage: node status_page.cjs BROWSER URL FOLDER. Uses the status page as a person would, leaves
// screenshots in FOLDER, and prints what it saw as JSON. See test_browser.py.
const { chromium } = require("playwright-core");

const [executablePath, url, folder] = process.argv.slice(2);

async function main() {
  const browser = await chromium.launch({ executablePath, args: ["--disable-background-networking"] });
  const page = await browser.newPage();
  const seen = { overflow: [], errors: [] };
  page.on("pageerror", ({ message }) => seen.errors.push(message));
  await page.goto(url);
  const rows = page.locator("#devices tbody tr:visible");
  seen.rows = await rows.count();
  seen.top = await page.locator("#top").innerText();

  await page.fill("#name", "<b>Sam");
  await page.fill("#filter", "FREE pixel 34");
  seen.filtered = await rows.count();
  await page.fill("#filter", "10.8.1.2");
  await rows.getByText("Hold").click();
  await rows.getByText("Release").waitFor();
  seen.held = await rows.innerText();
  await rows.getByText("Add 1 h").click();
  await rows.getByText(/ends in 11\d min/).waitFor();
  seen.notices = [await page.locator("#notice").textContent()];
  await rows.getByText("Add 1 h").click();
  await rows.getByText(/ends in 2 h 2\d min/).waitFor();
  seen.notices.push(await page.locator("#notice:visible").textContent());

  await page.fill("#filter", "CI 42");
  seen.anothers = await rows.innerText();

  await page.fill("#filter", "");
  for (const width of [1280, 1060, 390]) {
    await page.setViewportSize({ width, height: 900 });
    seen.overflow.push(await page.evaluate(() => document.documentElement.scrollWidth - innerWidth));
    await page.screenshot({ path: `${folder}/${width}.png` });
  }
  await page.fill("#filter", "10.8.1.2");
  await rows.getByText("Release").click();
  await rows.getByText("Hold").waitFor();

  // Someone else takes it, which the page shows by itself.
  await fetch(`${url}leases`, { method: "POST", body: "name=other&want=serial=east.10.8.1.2:5555" });
  await rows.getByText("other").waitFor();
  seen.stillFiltered = await rows.count();
  console.log(JSON.stringify(seen));
  await browser.close();
}

main();
