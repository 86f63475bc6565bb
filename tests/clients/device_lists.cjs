// Usage: node device_lists.cjs expo|react-native. See check_consoles.py.
// It prints the serials and names that the tool's own code finds.
const lists = {
  async expo() {
    const adb = require("@expo/cli/build/src/start/platforms/android/adb");
    return (await adb.getAttachedDevicesAsync()).map((device) => [device.pid, device.name]);
  },
  // This is `run-android --list-devices`, which shows a menu. Enter picks its first line.
  async "react-native"() {
    const folder = "@react-native-community/cli-platform-android/build/commands/runAndroid";
    const device = await require(`${folder}/listAndroidDevices`).default();
    return [[device.deviceId, device.readableName]];
  },
};

lists[process.argv[2]]().then((devices) => console.log(`\ndevices=${JSON.stringify(devices)}`));
