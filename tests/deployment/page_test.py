"""The status page, in headless Chromium."""

import re
import subprocess
import threading


def render(lab, proxy):
    return subprocess.run(
        ["chromium", "--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage",
         "--no-first-run", "--disable-background-networking", "--no-proxy-server",
         "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
         f"--user-data-dir={lab.folder}/browser", "--virtual-time-budget=2500", "--dump-dom",
         proxy.admin_url()],
        env={"HOME": str(lab.folder), "PATH": "/usr/bin:/bin"}, capture_output=True, text=True,
        check=True, timeout=120).stdout


def test_it_shows_which_server_is_slow_or_down_and_names_stay_text(lab):
    def answer_slowly(line, connection):
        threading.Event().wait(0.5)
        connection.sendall(b"END\r\n")

    quick, slow = lab.memcached(), lab.scripted(answer_slowly)
    odd = f"{lab.folder}/<img>&.sock"
    proxy = lab.configured({"main": {"servers": [quick, slow, odd]}}, admin="127.0.0.1:0")
    client = lab.client(proxy)
    for _ in range(3):
        client.get_many([f"k{number}" for number in range(30)])

    page = render(lab, proxy)
    states = {name: state for state, name in
              re.findall(r'<tr class="(\w+)">\s*<td class="name">(.*?)</td>', page)}
    escaped = f"{lab.folder}/&lt;img&gt;&amp;.sock"
    assert states == {quick.address: "up", slow.address: "slow", escaped: "down"}
    assert f"{escaped} is down · {slow.address} is slow" in page
    assert f"<li>{escaped} is down: " in page
    assert all(title in page for title in ("Throughput", "Server latency", "Merge factor"))


def test_it_loads_nothing_from_outside(lab):
    proxy = lab.sharded([lab.memcached()], "--admin=127.0.0.1:0")
    for path in "/", "/status.css", "/status.js":
        status, text = proxy.http(path)
        assert status == 200 and not re.search(r"https?:|url\(|[\"']//", text)
