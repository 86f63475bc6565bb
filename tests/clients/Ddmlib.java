// Usage: java Ddmlib.java HOST PORT SERIAL FOLDER DEVICE_SERVICE. See test_libraries.py.
import com.android.ddmlib.AndroidDebugBridge;
import com.android.ddmlib.CollectingOutputReceiver;
import com.android.ddmlib.IDevice;
import com.android.ddmlib.SyncService;
import java.net.InetSocketAddress;

public class Ddmlib {
  static class Progress implements SyncService.ISyncProgressMonitor {
    long bytes;

    public void advance(int work) { bytes += work; }
    public boolean isCanceled() { return false; }
    public void start(int total) {}
    public void startSubTask(String name) {}
    public void stop() {}
  }

  static void say(String key, Object value) {
    System.out.println(key + "=" + value);
  }

  public static void main(String[] arguments) throws Exception {
    String folder = arguments[3];
    AndroidDebugBridge.init(false);
    // It knows only localhost.
    var address = AndroidDebugBridge.class.getDeclaredField("sSocketAddr");
    address.setAccessible(true);
    address.set(null, new InetSocketAddress(arguments[0], Integer.parseInt(arguments[1])));
    AndroidDebugBridge bridge = AndroidDebugBridge.createBridge();
    while (!bridge.hasInitialDeviceList()) Thread.sleep(10);
    IDevice device = bridge.getDevices()[0];
    say("devices", device.getSerialNumber());

    var output = new CollectingOutputReceiver();
    device.executeShellCommand("echo hello", output);
    say("shell", output.getOutput().trim());

    SyncService sync = device.getSyncService();
    Progress up = new Progress();
    sync.pushFile(folder + "/source", folder + "/pushed", up);
    say("pushed", up.bytes);
    Progress down = new Progress();
    sync.pullFile(folder + "/pushed", folder + "/pulled", down);
    say("pulled", down.bytes);

    device.createForward(8200, Integer.parseInt(arguments[4].substring("tcp:".length())));
    say("ready", "");
    while (bridge.getDevices().length > 0) Thread.sleep(10);
    say("went", device.getSerialNumber());
    System.exit(0);
  }
}
