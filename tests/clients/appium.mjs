// Usage: node appium.mjs HOST PORT SERIAL SDK DEVICE_PORT. See test_appium.py.
import { ADB } from "appium-adb";

const [host, port, serial, sdkRoot, devicePort] = process.argv.slice(2);

async function session(device) {
  const adb = await ADB.createADB({ sdkRoot, remoteAdbHost: host, adbPort: Number(port) });
  adb.setDeviceId(device);
  return adb;
}

const first = await session(serial);
await first.waitForDevice(60);
await first.forwardPort(8200, Number(devicePort));

const second = await session("absent");
const commands = [];
const adbExec = second.adbExec.bind(second);
second.adbExec = (words, ...more) => (commands.push([words].flat().join(" ")), adbExec(words, ...more));
const waited = await second.waitForDevice(2).then(() => "ready", (error) => error.message);

console.log(`result=${JSON.stringify({ commands, waited, forwards: await first.getForwardList() })}`);
