"""The status page, in a real browser."""

import re
import threading

import pytest

from tests.deployment.browser import Browser
from tools.lab.wire import wait_for


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    made = Browser(tmp_path_factory.mktemp("browser"))
    yield made
    made.close()


def test_it_shows_which_server_is_slow_or_down_and_names_stay_text(lab, browser):
    def answer_slowly(line, connection):
        threading.Event().wait(0.5)
        connection.sendall(b"END\r\n")

    quick, slow = lab.memcached(), lab.scripted(answer_slowly)
    odd = f"{lab.folder}/<img>&.sock"
    proxy = lab.configured({"main": {"servers": [quick, slow, odd]}}, admin="127.0.0.1:0")
    client = lab.client(proxy)
    browser.call("/url", url=proxy.admin_url())

    def shows_all():
        client.get_many([f"<img>{number}" for number in range(30)])
        return (browser.texts("#verdict") == [f"{odd} is down · {slow.address} is slow"]
                and [browser.texts(f"tr.{state} .name") for state in ("up", "slow", "down")]
                == [[quick.address], [slow.address], [odd]])

    wait_for(shows_all, "the servers' states")
    browser.await_text(".notes li", f"{odd} is down: ")
    browser.await_text("#top .name", "get <img>")
    assert browser.texts("img") == []
    assert browser.texts(".chart h2") == ["Throughput", "Client latency", "Server latency",
                                          "Merge factor"]


def test_selected_text_outlasts_refreshes_and_a_failed_reload_shows(lab, browser):
    proxy = lab.configured({"main": {"servers": lab.memcached()}}, admin="127.0.0.1:0")
    client = lab.client(proxy)
    client.set("first", b"x" * 5000)
    browser.call("/url", url=proxy.admin_url())
    browser.await_text("#top > :nth-child(3) .name", "set first")
    browser.run("getSelection().selectAllChildren("
                "document.querySelector('#top > :nth-child(3) .name'))")
    client.set("second", b"x" * 9000)
    proxy.config_file.write_text("pools: {main: {servres: a}}\n")
    browser.await_text("#reload", "servres")
    assert browser.run("return getSelection().toString()") == "set first"
    browser.run("getSelection().removeAllRanges()")
    browser.await_text("#top > :nth-child(3) .name", "set second")


def test_it_loads_nothing_from_outside(lab):
    proxy = lab.sharded([lab.memcached()], "--admin=127.0.0.1:0")
    for path in "/", "/status.css", "/status.js":
        status, text = proxy.http(path)
        assert status == 200 and not re.search(r"https?:|url\(|[\"']//", text)
