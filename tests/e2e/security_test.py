"""TLS and logins on both sides, before real memcached with -Z and -Y."""

import shutil
import socket
import ssl
import subprocess
from types import SimpleNamespace

import pytest

from tests.harness.client import ServerError, store_line
from tests.harness.dns import Dnsmasq
from tests.harness.lab import CARPOOL
from tools.lab.wire import wait_for


@pytest.fixture(scope="module")
def certs(tmp_path_factory):
    """Each file holds a key and a certificate. `ca` signed all but `stranger`."""
    folder = tmp_path_factory.mktemp("certs")

    def make(name, names=None, signer=None):
        path = folder / f"{name}.pem"
        subprocess.run(
            ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
             "-noenc", "-subj", f"/CN={name}", "-keyout", path, "-out", path,
             *(["-addext", f"subjectAltName={names}"] if names else []),
             *(["-CA", signer] if signer else [])], check=True, capture_output=True)
        return str(path)

    ca = make("ca")
    intermediate = make("intermediate", signer=ca)
    return SimpleNamespace(intermediate=intermediate,
                           leaf=make("leaf", "DNS:cache.test", intermediate),
                           ca=ca, stranger=make("stranger", "IP:127.0.0.1"),
                           first=make("first", "IP:127.0.0.1", ca),
                           second=make("second", "IP:127.0.0.1", ca),
                           named=make("named", "DNS:cache.example.com", ca))


def guarded(lab, servers, *flags, **options):
    proxy = lab.sharded(servers, *flags, **options)
    proxy.guarded = True
    return proxy


def tls_client(lab, server, certs, cert=None):
    context = ssl.create_default_context(cafile=certs.ca)
    if cert:
        context.load_cert_chain(cert)
    client = lab.client(server)
    client.socket = context.wrap_socket(client.socket, server_hostname="127.0.0.1")
    return client


def tls_memcached(lab, cert, options=""):
    return lab.memcached("-Z", "-o", f"ssl_chain_cert={cert},ssl_key={cert}{options}")


def write(lab, name, text):
    (lab.folder / name).write_text(text)
    return lab.folder / name


def test_values_of_every_size_pass_through_tls_on_both_sides(lab, certs):
    proxy = guarded(lab, [tls_memcached(lab, certs.first)], f"--tls_cert={certs.first}",
                    "--server_tls", f"--server_tls_ca={certs.ca}")
    client = tls_client(lab, proxy, certs)
    values = {f"k{size}": (b"0123456789" * size)[:size] for size in (0, 1, 16384, 16385, 900_000)}
    client.set_many(values)
    client.send(f"get {' '.join(values)}\r\n" * 20 + "quit\r\n")
    assert [client.values() for _ in range(20)] == [values] * 20
    assert client.rest() == b""


def test_a_name_may_end_in_a_dot_and_an_authority_be_an_intermediate(lab, certs):
    dns = lab.own(Dnsmasq(lab.folder, {"cache.test": ["127.0.0.1"]}))
    port = tls_memcached(lab, certs.leaf).port.number
    client = lab.client(lab.carpool(
        f"--servers=cache.test.:{port}", f"--dns_server={dns.address}", "--timeout=20s",
        "--server_tls", f"--server_tls_ca={certs.intermediate}"))
    wait_for(lambda: client.set("k", b"v") == b"STORED", "the name and the certificate to pass")


def test_gets_are_merged_towards_a_tls_server(lab, certs):
    proxy = lab.sharded([tls_memcached(lab, certs.first)], "--server_tls",
                        f"--server_tls_ca={certs.ca}")
    lab.load(proxy, "--workload=mixed", "--keys=1000", "--duration=0.3s")
    assert proxy.stats()["batched_keys"] > 2 * proxy.stats()["batches"]


def test_neither_side_falls_back_to_plain_text(lab, certs):
    server = lab.memcached()
    plain = lab.client(guarded(lab, [server], f"--tls_cert={certs.first}"))
    plain.send(store_line("set", "k", b"v"))
    assert b"STORED" not in plain.rest()
    proxy = lab.sharded([server], "--server_tls", "--timeout=200ms")
    assert lab.client(proxy).set("k", b"v").startswith(b"SERVER_ERROR")
    assert lab.client(server).get("k") is None


@pytest.mark.parametrize("cert, flags, complaint", [
    ("first", [], "TLS: unable to get local issuer"), ("stranger", ["ca"], "TLS: self-signed"),
    ("named", ["ca"], "TLS: IP address mismatch"),
    ("named", ["ca", "--server_tls_name=other.example.com"], "TLS: hostname mismatch"),
    ("named", ["ca", "--server_tls_name=cache.example.com"], None),
    ("stranger", ["--noserver_tls_verify"], None)])
def test_servers_are_verified_by_default(lab, certs, cert, flags, complaint):
    flags = [f"--server_tls_ca={certs.ca}" if flag == "ca" else flag for flag in flags]
    proxy = lab.sharded([tls_memcached(lab, getattr(certs, cert))], "--server_tls", *flags)
    assert (lab.client(proxy).set("k", b"v") == b"STORED") == (complaint is None)
    proxy.await_log(complaint or "")


def test_client_certificates_on_both_sides(lab, certs):
    server = tls_memcached(lab, certs.first, f",ssl_verify_mode=2,ssl_ca_cert={certs.ca}")
    towards = ["--server_tls", f"--server_tls_ca={certs.ca}"]
    with pytest.raises(ServerError):
        lab.client(lab.sharded([server], *towards)).get("k")
    proxy = guarded(lab, [server], *towards, f"--server_tls_cert={certs.second}",
                    f"--tls_cert={certs.first}", f"--tls_client_ca={certs.ca}")
    assert tls_client(lab, proxy, certs, certs.second).set("k", b"v") == b"STORED"
    for cert in None, certs.stranger:
        with pytest.raises(OSError):
            tls_client(lab, proxy, certs, cert).get("k")


def test_a_new_certificate_is_taken_up_and_a_broken_one_is_not(lab, certs):
    path = shutil.copy(certs.first, lab.folder)
    proxy = guarded(lab, [lab.memcached()], f"--tls_cert={path}")
    early = tls_client(lab, proxy, certs)

    def served():
        return tls_client(lab, proxy, certs).socket.getpeercert()["subject"][0][0][1]

    write(lab, path, "broken")
    proxy.await_log("cannot use it as a certificate")
    assert served() == "first"
    shutil.copy(certs.second, path)
    proxy.await_log("in force")
    assert wait_for(lambda: served() == "second", "the new certificate")
    assert early.set("k", b"v") == b"STORED"


def test_a_tls_client_that_never_reads_is_closed(lab, certs):
    proxy = guarded(lab, [lab.memcached()], f"--tls_cert={certs.first}", "--admin=127.0.0.1:0",
                    "--client_stall_timeout=100ms")
    client = tls_client(lab, proxy, certs)
    client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    client.set("k", b"x" * 900_000)
    client.send("get k\r\n" * 200)
    wait_for(lambda: "evicted_clients_total 1" in proxy.http("/metrics")[1], "the eviction")


def test_clients_log_in_as_they_do_to_memcached(lab):
    logins = write(lab, "logins", "ann:first-secret\nbob:second-secret\n")
    proxy = guarded(lab, [lab.memcached()], f"--auth_file={logins}")
    for server in lab.memcached("-Y", str(logins)), proxy:
        client = lab.client(server)
        assert client.ask("get k") == client.ask("flush_all") == b"CLIENT_ERROR unauthenticated"
        for wrong in "ann second-secret", "ann first-secre", "eve first-secret":
            assert client.set("auth", wrong) == b"CLIENT_ERROR authentication failure"
        client.send(store_line("set", "auth", "bob second-secret") + b"get auth\r\n")
        assert client.line() == b"STORED" and client.values() == {}
    for stranger in b"\x80\x0b" + bytes(22), b"get " + b"k " * 20000, b"get k\r\n" * 100:
        client = lab.client(proxy)
        client.send(stranger)
        assert client.rest().replace(b"CLIENT_ERROR unauthenticated\r\n", b"") == b""


def test_carpool_logs_in_for_traffic_probes_and_debts_and_logs_no_secret(lab, certs):
    server = lab.memcached("-Y", str(write(lab, "logins", "ann:right-secret\n")),
                           "-Z", "-o", f"ssl_chain_cert={certs.first},ssl_key={certs.first}")
    relay, login = lab.relay(server), write(lab, "login", "ann:wrong-secret\n")
    proxy = lab.sharded([relay], f"--server_auth_file={login}", "--server_tls",
                        f"--server_tls_ca={certs.ca}")
    client = lab.client(proxy)
    assert client.ask("get k").startswith(b"SERVER_ERROR")
    proxy.await_log("does not take the login")
    proxy.await_down(relay)
    login.write_text("ann:right-secret\n")
    proxy.await_up(relay)
    client.set_many({"k": b"old", "kept": b"old"})
    relay.cut()
    client.ask("delete k")
    proxy.await_down(relay)
    relay.mend()
    proxy.await_up(relay)
    assert client.get_many(["k", "kept"]) == {"kept": b"old"}
    assert "secret" not in proxy.log()


def test_a_server_that_wants_no_login_does_not_keep_it(lab):
    server = lab.memcached()
    proxy = lab.sharded([server], f"--server_auth_file={write(lab, 'login', 'ann:secret')}")
    assert lab.client(proxy).get("carpool:login") is None


@pytest.mark.parametrize("flags, complaint", [
    (["--tls_cert=/nowhere.pem"], "/nowhere.pem: No such file"),
    (["--tls_cert={first}", "--tls_key={second}"], "cannot use it as the certificate's"),
    (["--tls_client_ca={ca}"], "need tls_cert"), (["--server_tls_ca={ca}"], "need server_tls"),
    (["--server_tls", "--udp"], "UDP has neither"), (["--auth_file={ca}"], ":1: expected USER:")])
def test_check_refuses_settings_that_would_not_protect(certs, flags, complaint):
    result = subprocess.run([CARPOOL, "--check", "--servers=127.0.0.1:1",
                             *(flag.format(**vars(certs)) for flag in flags)],
                            capture_output=True, text=True)
    assert result.returncode == 1 and complaint in result.stderr


def test_a_takeover_closes_tls_connections_only_when_idle(lab, certs):
    server, flags = lab.memcached(), [f"--tls_cert={certs.first}", "--drain_timeout=1h"]
    old = guarded(lab, [server], *flags)
    idle, busy = (tls_client(lab, old, certs) for _ in range(2))
    idle.get("k")
    busy.ask("version\r\nset k 0 0 4")
    new = guarded(lab, [server], *flags, "--takeover", listen=old.address)
    assert idle.rest() == b""
    assert busy.ask("late") == b"STORED" and busy.rest() == b""
    assert old.process.wait(30) == 0 and tls_client(lab, new, certs).get("k") == b"late"


def test_a_takeover_keeps_logins_and_grants_none(lab):
    server, logins = lab.memcached(), f"--auth_file={write(lab, 'logins', 'ann:secret')}"
    unguarded = guarded(lab, [server])
    early = lab.client(unguarded)
    early.get("k")
    old = lab.sharded([server], logins, "--takeover", listen=unguarded.address)
    member, stranger = lab.client(old), lab.client(old)
    assert unguarded.process.wait(30) == 0 and member.set("x", b"ann secret") == b"STORED"
    guarded(lab, [server], logins, "--takeover", listen=old.address)
    assert old.process.wait(30) == 0
    assert member.ask("get k") == b"END"
    assert all(it.ask("get k").startswith(b"CLIENT_ERROR") for it in (early, stranger))
