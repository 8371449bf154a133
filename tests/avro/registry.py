"""A stand-in for a schema registry's REST routes, with TLS and basic authentication, on loopback.

usage: registry.py PORT CERTIFICATE KEY STATE_FILE
"""

import base64
import json
import ssl
import sys
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

LOGIN = "Basic " + base64.b64encode(b"tailwatch:registry-password").decode()
PORT, CERTIFICATE, KEY, STATE_FILE = sys.argv[1:]
STATE = Path(STATE_FILE)
SCHEMAS: list[dict[str, Any]] = json.loads(STATE.read_text()) if STATE.exists() else []


class Routes(BaseHTTPRequestHandler):
    def answer(self, status: int, body: dict[str, Any]) -> None:
        text = json.dumps(body).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/vnd.schemaregistry.v1+json")
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text)

    def steps(self) -> list[str] | None:
        if self.headers["Authorization"] != LOGIN:
            self.answer(401, {"error_code": 401, "message": "Unauthorized"})
            return None
        return [unquote(step) for step in urlparse(self.path).path.strip("/").split("/")]

    def find(self, **wanted: object) -> None:
        for schema in SCHEMAS:
            if all(str(schema[key]) == value for key, value in wanted.items()):
                return self.answer(200, schema)
        return self.answer(404, {"error_code": 40403, "message": "Schema not found"})

    def do_GET(self) -> None:
        match self.steps():
            case None:
                pass
            case ["schemas", "ids", number]:
                self.find(id=number)
            case ["schemas", "guids", guid]:
                self.find(guid=guid)
            case ["subjects", subject, "versions", version]:
                self.find(subject=subject, version=version)
            case _:
                self.answer(404, {"error_code": 404, "message": "Not found"})

    def do_POST(self) -> None:
        steps = self.steps()
        if steps is None:
            return
        given = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        versions = [schema for schema in SCHEMAS if schema["subject"] == steps[1]]
        known = [schema for schema in versions if schema["schema"] == given["schema"]]
        if not known:
            numbers = {"id": len(SCHEMAS) + 1, "guid": str(uuid.uuid4()), "version": len(versions) + 1}
            known.append({**given, **numbers, "subject": steps[1]})
            SCHEMAS.extend(known)
            STATE.write_text(json.dumps(SCHEMAS))
        self.answer(200, known[0])


server = ThreadingHTTPServer(("127.0.0.1", int(PORT)), Routes)
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain(CERTIFICATE, KEY)
server.socket = context.wrap_socket(server.socket, server_side=True)
print("listening on", PORT, flush=True)
server.serve_forever()
