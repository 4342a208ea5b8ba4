"""A server on loopback that speaks the chat completions protocol of OpenAI's API."""

import json
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

KEY = "sk-test-0123456789abcdef"


def completion(content, finish_reason="stop", refusal=None):
    message = {"role": "assistant", "content": content, "refusal": refusal}
    choice = {"index": 0, "message": message, "finish_reason": finish_reason}
    body = {"id": "chatcmpl-1", "object": "chat.completion", "created": 1, "model": "judge"}
    return 200, body | {"choices": [choice]}, {}


def error(status, message, code=None, headers=None):
    body = {"message": message, "type": code or "invalid_request_error", "param": None}
    return status, {"error": body | {"code": code}}, headers or {}


@contextmanager
def chat_server(answer, key=KEY):
    """`answer(payload)` gives a status, a body and headers, or None to drop the connection."""
    calls = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            payload = json.loads(body["messages"][-1]["content"])
            calls.append(SimpleNamespace(time=time.monotonic(), body=body, payload=payload))
            if self.path != "/v1/chat/completions":
                self.reply(*error(404, f"Invalid URL (POST {self.path})"))
            elif key and self.headers["Authorization"] != f"Bearer {key}":
                given = self.headers["Authorization"]
                self.reply(*error(401, f"Incorrect API key provided: {given}", "invalid_api_key"))
            elif response := answer(payload):
                self.reply(*response)

        def reply(self, status, body, headers):
            content = body if isinstance(body, bytes) else json.dumps(body).encode()
            self.send_response(status)
            for name, value in ({"Content-Type": "application/json"} | headers).items():
                self.send_header(name, value)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield SimpleNamespace(url=f"http://127.0.0.1:{server.server_port}/v1", calls=calls)
        finally:
            server.shutdown()
