// Usage: node tango.mjs HOST PORT SERIAL FOLDER DEVICE_SERVICE OWN_SERVICE. See test_libraries.py.
import { readFileSync, writeFileSync } from "node:fs";
import { AdbServerClient } from "@yume-chan/adb";
import { AdbServerNodeTcpConnector } from "@yume-chan/adb-server-node-tcp";

const [host, port, serial, folder, deviceService, ownService] = process.argv.slice(2);
const say = (key, value) => console.log(`${key}=${value}`);

function counter() {
  const stream = new TransformStream({
    transform(chunk, controller) {
      stream.bytes += chunk.length;
      controller.enqueue(chunk);
    },
  });
  return Object.assign(stream, { bytes: 0 });
}

setInterval(() => {}, 1000); // Tango's long-lived sockets do not keep Node running
const client = new AdbServerClient(new AdbServerNodeTcpConnector({ host, port: Number(port) }));
say("devices", (await client.getDevices()).map((device) => device.serial));
const tracker = await client.trackDevices();
const adb = await client.createAdb({ serial });
say("shell", (await adb.subprocess.shellProtocol.spawnWaitText("echo hello")).stdout.trim());

const sync = await adb.sync();
const [up, down] = [counter(), counter()];
await sync.write({ filename: `${folder}/pushed`, file: new Blob([readFileSync(`${folder}/source`)]).stream().pipeThrough(up) });
say("pushed", up.bytes);
const pulled = await new Response(sync.read(`${folder}/pushed`).pipeThrough(down)).arrayBuffer();
writeFileSync(`${folder}/pulled`, new Uint8Array(pulled));
say("pulled", down.bytes);

// Tango has no call for forwards, since it opens device sockets itself.
const adding = await client.createConnection(`host-serial:${serial}:forward:tcp:8200;${deviceService}`);
await adding.readOkay();
const listing = await client.createConnection("host:list-forward");
say("forwards", (await listing.readString()).trim().slice(serial.length + 1));
await adb.reverse.addExternal("tcp:7000", ownService);
say("reverses", (await adb.reverse.list()).map(({ localName, remoteName }) => `${localName} ${remoteName}`));

const removal = new Promise((resolve) => tracker.onDeviceRemove(resolve));
say("ready", "");
await adb.disconnected;
say("went", (await removal)[0].serial);
process.exit(0);
