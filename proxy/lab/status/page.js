// The status page's script: the refresh, the filter and the buttons. The page reads without it.
const kRefreshMs = 3000;
const kPatienceMs = 8000; // for a refresh, and until the page says that it is old
const kLongestNotice = 240;
const byId = (id) => document.getElementById(id);
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

let updatedAt = Date.now();
let hasFailed = false;
let asked = 0; // refreshes are numbered, since their answers can pass each other
let shown = 0;
let action = null; // the one that is under way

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

async function refresh() {
  const number = ++asked;
  const query = byId("filter").value ? `?filter=${encodeURIComponent(byId("filter").value)}` : "";
  const text = await fetch(`./${query}`, { headers: { Accept: "text/html" }, signal: AbortSignal.timeout(kPatienceMs) })
    .then((response) => (response.ok ? response.text() : ""))
    .catch(() => "");
  if (number < shown) return;
  const page = new DOMParser().parseFromString(text, "text/html");
  const parts = page.querySelectorAll(".live");
  hasFailed = parts.length === 0;
  if (!hasFailed) {
    shown = number;
    updatedAt = Date.now();
    localize(page);
    for (const part of parts) patch(byId(part.id), part);
    if (location.search !== query) history.replaceState(null, "", `./${query}`);
  }
  showWaits();
}

function requestFor({ hold, extend, release }) {
  if (extend) return { text: "Adding an hour", path: `leases/${extend}`, form: { add: "1h" } };
  if (release) return { text: "Releasing", path: `leases/${release}`, method: "DELETE" };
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

async function act(data) {
  if (data.ask && !confirm(data.ask)) return;
  action = { ...requestFor(data), since: Date.now() };
  document.body.classList.add("acting");
  say("notice", "");
  const problem = await send(action);
  action.text = "";
  say("notice", problem);
  await refresh();
  if (data.hold && !problem) scrollTo(0, 0);
  await sleep(600); // rows have moved, and a late second click must not hit another button
  document.body.classList.remove("acting");
  action = null;
}

document.onclick = (event) => {
  const { target } = event;
  if (target.matches("#notice button")) say("notice", "");
  if (target.matches(".live button") && !action && event.detail < 2) act(target.dataset);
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
byId("controls").hidden = false;
document.onvisibilitychange = () => document.hidden || refresh();
setInterval(showWaits, 500);
for (;;) {
  await sleep(kRefreshMs);
  if (!document.hidden) await refresh();
}
