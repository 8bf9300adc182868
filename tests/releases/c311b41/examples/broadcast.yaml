state_dir: state
pools:
  east:
    servers: [east1, east2]
  west:
    servers: [west1, west2]
  asia:
    servers: [asia-proxy1:11311, asia-proxy2:11311]
    timeout: 2s
routes:
  - {pool: east, leases: true, broadcast: [west, asia]}
