"""Headless Chromium, driven by WebDriver."""

import json
import os
import shutil
from contextlib import closing
from http.client import HTTPConnection

from tools.lab.servers import Server
from tools.lab.wire import Port, wait_for


class Browser(Server):
    def __init__(self, folder):
        self.port = Port()
        # In a namespace of its own, so that none of the browser's processes outlives it.
        user = [] if os.geteuid() == 0 else ["--map-current-user"]
        super().__init__(["env", f"HOME={folder}", "unshare", *user, "--pid", "--mount-proc",
                          "--kill-child", "chromedriver", f"--port={self.port.number}"],
                         self.port.address)
        flags = ["--headless", "--disable-gpu", "--disable-dev-shm-usage", "--no-first-run",
                 "--disable-background-networking", "--disable-component-update",
                 "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
                 f"--user-data-dir={folder}/browser", *([] if user else ["--no-sandbox"])]
        self.path = "/session"
        options = {"goog:chromeOptions": {"binary": shutil.which("chromium"), "args": flags}}
        self.path += "/" + self.call("", capabilities={"alwaysMatch": options})["sessionId"]

    def call(self, path, method="POST", **body):
        with closing(HTTPConnection(self.address, timeout=120)) as connection:
            connection.request(method, self.path + path, json.dumps(body))
            response = connection.getresponse()
            value = json.load(response)["value"]
        assert response.status == 200, value
        return value

    def run(self, script):
        return self.call("/execute/sync", script=script, args=[])

    def texts(self, selector):
        return self.run(f"return [...document.querySelectorAll({json.dumps(selector)})]"
                        ".map((it) => it.textContent)")

    def await_text(self, selector, text):
        wait_for(lambda: any(text in it for it in self.texts(selector)), f"'{text}' on the page")
