// Connects Tango to one of adbproxy's device ports.
import {
  Adb, AdbAuthType, AdbCommand, AdbDaemonTransport, AdbPacket, adbGeneratePublicKey,
} from "@yume-chan/adb";
import AdbWebCredentialStore from "@yume-chan/adb-credential-web";
import { Consumable, ReadableStream, StructDeserializeStream } from "@yume-chan/stream-extra";

const credentialStore = new AdbWebCredentialStore("adbproxy");

export class UnreachableError extends Error {}
export class UnlistedKeyError extends Error {}

// Makes this browser's key on first use.
export async function publicKeyLine() {
  let { value: key } = await credentialStore.iterateKeys().next();
  key ??= await credentialStore.generateKey();
  return `${btoa(String.fromCharCode(...adbGeneratePublicKey(key.buffer)))} browser@${location.hostname}`;
}

// `options` go to Tango. Gives its `Adb` object.
export async function connect(url, options = {}) {
  const socket = new WebSocket(url, "binary");
  socket.binaryType = "arraybuffer";
  const bytes = new ReadableStream({
    start(controller) {
      socket.onmessage = ({ data }) => controller.enqueue(new Uint8Array(data));
      socket.onclose = () => controller.close();
    },
    cancel() {
      socket.onmessage = socket.onclose = null;
      socket.close();
    },
  });
  await new Promise((resolve, reject) => {
    socket.onopen = resolve;
    socket.onerror = () => reject(new UnreachableError(`Cannot open ${url}`));
  });

  // Tango offers its public key only when no signature was accepted.
  let offeredKey = false;
  const connection = {
    readable: bytes.pipeThrough(new StructDeserializeStream(AdbPacket)),
    writable: new Consumable.WritableStream({
      write(packet) {
        offeredKey ||= packet.command === AdbCommand.Auth && packet.arg0 === AdbAuthType.PublicKey;
        socket.send(AdbPacket.serialize(packet));
      },
      close: () => socket.close(),
    }),
  };
  try {
    const settings = { serial: url, connection, credentialStore, ...options };
    return new Adb(await AdbDaemonTransport.authenticate(settings));
  } catch (error) {
    throw offeredKey ? new UnlistedKeyError("The lab does not list this browser's key.") : error;
  }
}
