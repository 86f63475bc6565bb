// Drives the example page, which is in a frame, and then Tango itself. Each step is a request to
// the test, which answers when it has done its part.
import { connect, publicKeyLine } from "./connect.js";

async function tell(step, body = "") {
  return (await fetch(`/step/${step}`, { method: "POST", body })).text();
}

async function until(condition) {
  while (!condition()) await new Promise((resolve) => setTimeout(resolve, 10));
  return condition();
}

async function digest(bytes) {
  const hash = new Uint8Array(await crypto.subtle.digest("SHA-256", bytes));
  return [...hash].map((byte) => byte.toString(16).padStart(2, "0")).join("");
}

// Gives what the page says at a phone's width, and how far it overflows with the key shown.
async function usePage(lab) {
  const frame = document.body.appendChild(document.createElement("iframe"));
  frame.width = 390;
  frame.src = "index.html";
  const element = (id) => frame.contentDocument.getElementById(id);
  await until(() => element("key")?.textContent);
  const submit = (id) => (element(id).requestSubmit(), until(() => element("output").textContent));
  element("lab").value = lab;
  const listed = await submit("find");
  element("command").value = "echo '<b>out'; echo err >&2; exit 42";
  const text = element("device").value ? await submit("run") : listed;
  const showsKey = element("key-box").open;
  element("key-box").open = true;
  const { scrollWidth, clientWidth } = frame.contentDocument.documentElement;
  return { text, showsKey, overflow: scrollWidth - clientWidth };
}

async function transfer(url, path, options) {
  const adb = await connect(url, options);
  const data = new Uint8Array(24 << 20);
  for (let at = 0; at < data.length; at += 65536) crypto.getRandomValues(data.subarray(at, at + 65536));
  const sync = await adb.sync();
  await sync.write({ filename: path, file: new Blob([data]).stream() });
  const pulled = await new Response(sync.read(path)).arrayBuffer();
  await sync.dispose();

  const spec = await adb.reverse.add("tcp:0", (socket) => {
    socket.readable.pipeTo(socket.writable).catch(() => {});
  });
  await tell("reverse", spec);
  const listed = (await adb.reverse.list()).map(({ localName }) => localName);
  await adb.reverse.remove(spec);
  await adb.close();
  return { sent: await digest(data), pulled: await digest(pulled), listed: listed.join() === spec };
}

async function main() {
  const { lab, url, path } = JSON.parse(await tell("start"));
  const key = await publicKeyLine();
  const outcome = () => connect(url).then(() => "in", (error) => error.message);
  const result = { stranger: await outcome(), strangersPage: await usePage(lab) };
  await tell("key", key);
  result.page = await usePage(lab);
  if ((await outcome()) !== "in") return result;
  result.delayed = await transfer(url, `${path}.delayed`);
  result.plain = await transfer(url, `${path}.plain`, { initialDelayedAckBytes: 0 });
  return result;
}

await tell("done", JSON.stringify(await main().catch((error) => ({ error: error.stack }))));
