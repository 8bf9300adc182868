listen:
  - 127.0.0.1:11311
  - {address: carpool.sock, mode: "0660", routes: [{pool: ring}]}
admin: 127.0.0.1:11312
twemproxy_stats: 22222
threads: 2
pin: false
linger: 100us
max_connections: 1000
state_dir: state
dns_server: 127.0.0.1:53
dns_refresh: 5s
engine: auto
tls_cert: cert.pem
tls_key: key.pem
tls_client_ca: cert.pem
auth_file: logins
allow_flush: true
errors_as_misses: false
max_value_bytes: 1m
max_buffer_bytes: 64m
max_owed_keys: 1000
client_stall_timeout: 10s
drain_timeout: 5s
pools:
  main:
    servers: [cache1, "cache2:11211:2 second", {address: cache3, weight: 3, name: third}, dns+shards]
    gutter: spare
    gutter_ttl: 10s
    warm_from: old
    timeout: 500ms
    deadline: 10s
    connections: 2
    window: 300
    debt_overflow: accept_stale
  spare: {servers: cache4, udp: true, udp_timeout: 50ms}
  old:
    servers: cache5
    server_tls: true
    server_tls_ca: cert.pem
    server_tls_name: cache
    server_tls_verify: true
    server_tls_cert: cert.pem
    server_tls_key: key.pem
    server_auth_file: logins
  hot: {replicas: [cache6, far], writes: cache_aside, min_percent: 2, score: {power: 1.5}, memory_poll: 1s}
  far: {servers: cache7}
  ring:
    servers: [cache8, cache9]
    distribution: ketama
    hash: fnv1a_64
    hash_tag: "{}"
    auto_eject: true
    eject_for: 30s
    eject_ttl: 60s
routes:
  - {prefix: "hot:", pool: hot, leases: true, lease_ttl: 10s, lease_wait: 500ms, lease_interval: 1s}
  - {pool: main, leases: passive, broadcast: [far], markers: far, marker_ttl: 60s, mark_deletes: true}
