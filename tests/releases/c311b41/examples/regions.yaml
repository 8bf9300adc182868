state_dir: state
pools:
  local:
    servers: cache1:11211
  regional:                      # shared by all clusters of the region
    servers: regional1:11211
routes:
  - {prefix: "user:", pool: local, leases: true, markers: regional, mark_deletes: true}
  - {pool: regional}
