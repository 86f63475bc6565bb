// Usage: node adbkit.cjs HOST PORT SERIAL FOLDER DEVICE_SERVICE OWN_SERVICE. See test_libraries.py.
const { once } = require("node:events");
const { createReadStream, writeFileSync } = require("node:fs");
const { Adb } = require("@devicefarmer/adbkit");

const [host, port, serial, folder, deviceService, ownService] = process.argv.slice(2);
const say = (key, value) => console.log(`${key}=${value}`);

async function main() {
  const client = Adb.createClient({ host, port: Number(port) });
  const device = client.getDevice(serial);
  say("devices", (await client.listDevices()).map(({ id }) => id));
  const tracker = await client.trackDevices();
  if (tracker.deviceList.length === 0) await once(tracker, "add");
  say("shell", (await Adb.util.readAll(await device.shell("echo hello"))).toString().trim());

  let progress = 0;
  const push = await device.push(createReadStream(`${folder}/source`), `${folder}/pushed`);
  await once(push.on("progress", ({ bytesTransferred }) => (progress = bytesTransferred)), "end");
  say("pushed", progress);
  const pull = (await device.pull(`${folder}/pushed`)).on("progress", ({ bytesTransferred }) => (progress = bytesTransferred));
  progress = 0;
  writeFileSync(`${folder}/pulled`, await Adb.util.readAll(pull));
  say("pulled", progress);

  await device.forward("tcp:8200", deviceService);
  say("forwards", (await device.listForwards()).map(({ local, remote }) => `${local} ${remote}`));
  await device.reverse("tcp:7000", ownService);
  say("reverses", (await device.listReverses()).map(({ remote, local }) => `${remote} ${local}`));

  const removal = once(tracker, "remove");
  say("ready", "");
  say("went", (await removal)[0].id);
  process.exit(0);
}

main();
