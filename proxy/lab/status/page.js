// The status page's script: the refresh, the filter and the buttons. The page reads without it.
const kRefreshMs = 3000;
const kPatienceMs = 8000; // for a refresh, and until the page says that it is old
const kSettleMs = 600; // after buttons have moved, in which a click was meant for another
const kLongestNotice = 240;
const byId = (id) => document.getElementById(id);
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

let updatedAt = Date.now();
let hasFailed = false;
let asked = 0; // refreshes are numbered, since their answers can pass each other
let shown = 0;
let action = null; // the one that is under way
let hasPointed = false; // since the last action
let settling;
let leases = new Map(); // the reader's, by id

function clockText(date) {
  const isToday = date.toDateString() === new Date().toDateString();
  return date.toLocaleString([], { timeStyle: "short", dateStyle: isToday ? undefined : "medium" });
}

function localize(page) {
  for (const time of page.querySelectorAll("time")) time.textContent = clockText(new Date(time.dateTime));
}

// Changes only what differs, so that a selection or the keyboard's focus stays where it is.
function patch(old, fresh) {
  if (old.isEqualNode(fresh)) return;
  if (!old.cloneNode().isEqualNode(fresh.cloneNode())) return old.replaceWith(fresh);
  const keyOf = (node) => node.dataset?.key ?? node.dataset?.label; // of a row, or of a cell
  const keys = new Set(Array.from(fresh.childNodes, keyOf));
  for (const node of [...old.childNodes]) {
    if (!keys.has(keyOf(node))) node.remove();
  }
  const kept = [...old.childNodes];
  for (const node of [...fresh.childNodes]) {
    if (kept.length > 0 && keyOf(kept[0]) === keyOf(node)) patch(kept.shift(), node);
    else old.insertBefore(node, kept[0] ?? null);
  }
  for (const node of kept) node.remove();
}

function say(id, text) {
  byId(id).hidden = !text;
  const place = byId(id).firstElementChild ?? byId(id);
  if (place.textContent !== text) place.textContent = text;
}

function showWaits() {
  const isStale = hasFailed || Date.now() - updatedAt > kPatienceMs;
  document.body.classList.toggle("stale", isStale);
  const time = new Date(updatedAt).toLocaleTimeString();
  say("age", isStale ? `This page is out of date: adbproxy has not answered since ${time}.` : "");
  const seconds = action?.text ? Math.floor((Date.now() - action.since) / 1000) : 0;
  say("progress", seconds > 0 ? `${action.text}: ${seconds} s` : "");
}

const filterQuery = () => (byId("filter").value ? `?filter=${encodeURIComponent(byId("filter").value)}` : "");

// Gives null if adbproxy does not answer.
async function fetchPage(query) {
  const text = await fetch(`./${query}`, { headers: { Accept: "text/html" }, signal: AbortSignal.timeout(kPatienceMs) })
    .then((response) => (response.ok ? response.text() : ""))
    .catch(() => "");
  const page = new DOMParser().parseFromString(text, "text/html");
  return page.querySelector(".live") && page;
}

// Tells of each of the reader's leases that has ended without a click here.
function followLeases(page) {
  const before = leases;
  leases = new Map();
  for (const button of page.querySelectorAll("#own [data-release]")) {
    const row = button.closest("tr");
    const serials = [...(leases.get(button.dataset.release)?.serials ?? []), row.dataset.key];
    leases.set(button.dataset.release, { serials, end: new Date(row.querySelector("time")?.dateTime) });
  }
  const news = [];
  for (const [id, { serials, end }] of before) {
    if (leases.has(id) || id === action?.release) continue;
    const how = end <= Date.now() + kRefreshMs ? `ended at ${clockText(end)}: its time was up` : "was ended early";
    news.push(`Your lease of ${serials.join(", ")} ${how}.`);
  }
  if (news.length > 0) say("ended", news.join(" "));
}

function placesOfButtons() {
  return new Map(Array.from(document.querySelectorAll(".live button"), (button) => {
    return [button.outerHTML, button.getBoundingClientRect().y];
  }));
}

function show(page) {
  const before = placesOfButtons();
  localize(page);
  for (const part of page.querySelectorAll(".live")) patch(byId(part.id), part);
  const isInView = (y) => y > 0 && y < innerHeight;
  if ([...placesOfButtons()].every(([button, y]) => !isInView(y) || before.get(button) === y)) return;
  document.body.classList.add("moving");
  clearTimeout(settling);
  settling = setTimeout(() => document.body.classList.remove("moving"), kSettleMs);
}

async function refresh() {
  const number = ++asked;
  const query = filterQuery();
  const page = await fetchPage(query);
  if (number < shown) return;
  hasFailed = !page;
  if (page) {
    shown = number;
    updatedAt = Date.now();
    followLeases(page);
    // No row may move under a pointer that is about to click.
    const isPaused = hasPointed && !action && document.querySelector(".action:hover");
    say("paused", isPaused ? "The page stands still while you point at its buttons." : "");
    if (!isPaused) show(page);
    if (location.search !== query) history.replaceState(null, "", `./${query}`);
  }
  showWaits();
}

function requestFor({ hold, extend, release }) {
  if (extend) return { text: "Adding an hour", path: `leases/${extend}`, form: { add: "1h" } };
  if (release) return { text: "Releasing", release, path: `leases/${release}`, method: "DELETE" };
  const form = { want: `serial=${hold}`, name: byId("name").value, for: byId("length").value };
  return { text: `Checking ${hold} before it is yours`, path: "leases", form };
}

// Gives what went wrong, or nothing.
async function send({ path, method = "POST", form }) {
  try {
    // A lab may spend five minutes on checks.
    const response = await fetch(path, { method, body: new URLSearchParams(form), signal: AbortSignal.timeout(330_000) });
    const text = (await response.text()).replace(/^adbproxy: /, "").trim();
    if (response.ok) return "";
    return text.length > kLongestNotice ? `${text.slice(0, kLongestNotice)}…` : text || response.statusText;
  } catch {
    return "adbproxy did not answer, so it is not known whether that was done.";
  }
}

// Someone may have begun to use the device since the page was last shown.
async function questionFor({ hold, ask }) {
  const page = hold && (await fetchPage(filterQuery()));
  return page ? page.querySelector(`[data-hold="${CSS.escape(hold)}"]`)?.dataset.ask : ask;
}

// The button that had the focus has gone, or moved with its row.
function focusOn(serial) {
  if (document.activeElement !== document.body) return;
  const button = document.querySelector(`.live tr[data-key="${CSS.escape(serial)}"] button`);
  (button ?? byId("devices")).focus({ preventScroll: true });
}

async function act(button) {
  const serial = button.closest("tr").dataset.key;
  action = { ...requestFor(button.dataset), since: Date.now() };
  document.body.classList.add("acting");
  const question = await questionFor(button.dataset);
  if (!question || confirm(question)) {
    action.since = Date.now();
    say("notice", "");
    if (button.dataset.hold) say("ended", "");
    const problem = await send(action);
    action.text = "";
    say("notice", problem);
    await refresh();
    if (button.dataset.hold && !problem) scrollTo(0, 0);
    focusOn(serial);
    await sleep(kSettleMs);
  }
  document.body.classList.remove("acting");
  action = null;
  hasPointed = false;
}

document.onpointermove = ({ pointerType, target }) => {
  hasPointed = pointerType === "mouse";
  if (byId("paused").hidden || target.closest?.(".action")) return;
  say("paused", "");
  refresh();
};

// A key that is held down must not go on to the button that gets the focus.
document.onkeydown = (event) => !(event.repeat && event.key === "Enter");

document.onclick = (event) => {
  const { target } = event;
  if (target.matches("aside button")) say(target.parentElement.id, "");
  if (target.matches(".live button") && !action && event.detail < 2) act(target);
  if (target.matches("#counts a")) {
    event.preventDefault();
    const words = new URL(target.href).searchParams.get("filter");
    byId("filter").value = byId("filter").value === words ? "" : words;
    refresh();
  }
};

let typing;
byId("filter").value = new URLSearchParams(location.search).get("filter") ?? "";
byId("filter").oninput = () => {
  hasPointed = false;
  clearTimeout(typing);
  typing = setTimeout(refresh, 150);
};

try {
  byId("name").value = localStorage.getItem("name") ?? "";
  byId("name").oninput = () => localStorage.setItem("name", byId("name").value);
} catch {
  // There are no leases here, or the browser keeps nothing for pages.
}

localize(document);
followLeases(document);
byId("controls").hidden = false;
document.onvisibilitychange = () => document.hidden || refresh();
setInterval(showWaits, 500);
for (;;) {
  await sleep(kRefreshMs);
  if (!document.hidden) await refresh();
}
