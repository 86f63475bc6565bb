// Usage: java DdmlibConsole.java. See check_consoles.py.
import com.android.ddmlib.AndroidDebugBridge;
import com.android.ddmlib.EmulatorConsole;
import com.android.ddmlib.IDevice;

public class DdmlibConsole {
  static void say(String key, String failure) {
    System.out.println(key + "=" + (failure == EmulatorConsole.RESULT_OK ? "OK" : failure));
  }

  public static void main(String[] arguments) throws Exception {
    AndroidDebugBridge.init(false);
    AndroidDebugBridge bridge = AndroidDebugBridge.createBridge();
    while (!bridge.hasInitialDeviceList()) Thread.sleep(10);
    IDevice device = bridge.getDevices()[0];
    System.out.println("serial=" + device.getSerialNumber());

    EmulatorConsole console = EmulatorConsole.getConsole(device);
    System.out.println("name=" + console.getAvdName());
    System.out.println("voice=" + console.getGsmStatus().voice);
    say("location", console.sendLocation(8.5, 47.4, 400));
    say("sms", console.sendSms("5551234", "hello there"));
    say("call", console.call("5551234"));
    System.exit(0);
  }
}
