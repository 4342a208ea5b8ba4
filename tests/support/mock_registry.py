"""Registries that cannot be installed here, as far as their published source says how they answer.

`confluent` follows Confluent's registry before 7.3.3: SchemasResource, ParsedSchema.formattedString
and ObjectSchemaDiff. `karapace` follows Karapace's api/controller.py and api/routers/subjects.py.
"""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

from rcps_ops._util.ports import HOST


def _error(code, message):
    return int(str(code)[:3]), {"error_code": code, "message": message}


def _adds_to_open_content_model(old, new):
    if old["schemaType"] != "JSON":
        return False
    before, after = (json.loads(each["schema"])["properties"] for each in (old, new))
    return bool(after.keys() - before.keys())


class MockRegistry(ThreadingHTTPServer):
    def __init__(self, product):
        super().__init__((HOST, 0), _Handler)
        self.product, self.url = product, f"http://{HOST}:{self.server_port}"
        self.schemas, self.requests = [], []
        self.denied = set()
        """The subjects that the client may not read."""
        self.denial = _error(40301, "Forbidden")
        """Newer versions of Karapace answer that the subject is not found."""
        self.is_read_only = False
        self.answering = threading.Event()
        self.answering.set()

    def add(self, subject, text, kind="AVRO", references=(), **more):
        """Register a schema, and give the frame of its records."""
        entry = {"subject": subject, "schema": text, "schemaType": kind, **more}
        entry["references"] = [{"name": name, "subject": name, "version": 1} for name in references]
        entry |= {"id": len(self.schemas) + 1, "version": len(self._versions(subject)) + 1}
        self.schemas.append(entry)
        return entry["id"].to_bytes(5)

    def _versions(self, subject):
        return [each for each in self.schemas if each["subject"] == subject]

    def _by_id(self, number, query):
        entry = next((each for each in self.schemas if each["id"] == number), None)
        if entry is None or entry["subject"] in self.denied:
            is_karapace = self.product == "karapace"
            return _error(
                40403, "Schema not found" if is_karapace else f"Schema {number} not found"
            )
        if self.product == "confluent" and "format" in query and entry["schemaType"] != "PROTOBUF":
            return _error(500, "Internal Server Error")
        if "format" in query and "descriptor" in entry:
            return 200, entry | {"schema": entry["descriptor"]}
        return 200, entry

    def _register(self, subject, body):
        versions = self._versions(subject)
        if self.is_read_only:
            return self.denial
        if versions and _adds_to_open_content_model(versions[-1], body):
            return _error(409, "Incompatible: PROPERTY_ADDED_TO_OPEN_CONTENT_MODEL")
        frame = self.add(subject, body["schema"], body.get("schemaType", "AVRO"))
        return 200, {"id": int.from_bytes(frame)}

    def answer(self, path, query, body):
        if path[0] == "schemas":
            return self._by_id(int(path[2]), query)
        _, subject, *rest = path
        if subject in self.denied:
            return self.denial
        if body and rest:
            return self._register(subject, body)
        if not (versions := self._versions(subject)):
            return _error(40401, f"Subject '{subject}' not found.")
        if body:
            same = [each for each in versions if each["schema"] == body["schema"]]
            return (200, same[0]) if same else _error(40403, "Schema not found")
        if rest == ["versions"]:
            return 200, [each["version"] for each in versions]
        # On this route both products give Protobuf as text, whatever the format.
        return 200, versions[-1 if rest[1] == "latest" else int(rest[1]) - 1]


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "null")
        url = urlsplit(self.path)
        self.server.requests.append(self.path)
        self.server.answering.wait()
        path = [unquote(part) for part in url.path.strip("/").split("/")]
        status, answer = self.server.answer(path, parse_qs(url.query), body)
        text = json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text)

    do_POST = do_GET  # noqa: N815

    def log_message(self, *_):
        pass


@contextmanager
def mock_registry(product="confluent"):
    with MockRegistry(product) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.answering.set()
            server.shutdown()
