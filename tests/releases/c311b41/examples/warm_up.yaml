pools:
  old:
    servers: [cache1, cache2]
  new:
    servers: [cache3, cache4, cache5]
    warm_from: old
