pools:
  east:
    servers: dns+memcached.east.example.com:11211
  west:
    servers: dns+memcached.west.example.com:11211
  both:
    replicas: [east, west]
    writes: cache_aside
    score: sqrt
    min_percent: 5
