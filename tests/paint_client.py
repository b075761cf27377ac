"""A client of the server of `segfcm paint`, as its page is one."""

import http.client
import json
import secrets
import shlex
import zlib
from urllib.parse import urlencode

import numpy as np


class Client:
    def __init__(self, server):
        self.server, self.token, self.address = server, server.token, server.server_address

    def stop(self):
        self.server.shutdown()
        self.server.thread.join()

    def request(self, path, body=None, headers=None, **fields):
        connection = http.client.HTTPConnection(*self.address)
        body = json.dumps(body) if isinstance(body, dict) else body
        url = f"/{path}?{urlencode({'token': self.token} | fields)}"
        connection.request("GET" if body is None else "POST", url, body, headers or {})
        with connection.getresponse() as response:
            found = response.status, response.read()
        connection.close()
        return found

    def __call__(self, path, body=None, **fields):
        status, content = self.request(path, body, **fields)
        assert status == 200, content
        return zlib.decompress(content) if path in ("labels", "marks") else json.loads(content)

    def stroke(self, label, *points, **more):
        usual = {"image": 0, "t": 0, "z": 0, "size": 3, "key": f"{label}{points}{more}"}
        return self.request("stroke", usual | {"label": label, "points": points} | more)

    def labels(self, using, box, image=0, t=0, z=0, path="labels"):
        y, x, height, width = box
        place = {"image": image, "t": t, "z": z, "y": y, "x": x, "height": height, "width": width}
        found = self(path, using=using, step=1, **place)
        return np.frombuffer(found, np.uint8).reshape(height, width)

    def edit(self, path, **fields):
        """A change of the classes, with the body that was sent."""
        usual = {"image": 0, "key": secrets.token_hex(4), "layout": self("state")["layout"]}
        body = usual | fields
        return self.request(path, body)[0], body

    def command(self):
        using = self("state")["using"]
        return shlex.split(self("result", image=0, using=using)["command"])[1:]
