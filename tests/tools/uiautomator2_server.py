"""Stands in for Appium's server on the device. The page that it shows names the device."""
import json
import socketserver
import subprocess
from http.server import BaseHTTPRequestHandler

MODEL = subprocess.check_output(["getprop", "ro.product.model"], text=True).strip()
ANSWERS = {"status": {"ready": True}, "sessions": [], "source": f'<hierarchy text="{MODEL}"/>',
           "session": {"sessionId": "1", "capabilities": {}}, "info": {"model": MODEL},
           "pixel_ratio": 1, "system_bars": {"statusBar": 24},
           "size": {"width": 1080, "height": 2400}}


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def answer(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        body = json.dumps({"sessionId": "1", "value": ANSWERS.get(self.path.split("/")[-1])})
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body.encode())

    do_GET = do_POST = do_DELETE = answer


socketserver.ThreadingTCPServer(("127.0.0.1", 6790), Handler).serve_forever()
