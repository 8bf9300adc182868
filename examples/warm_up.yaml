# A new pool that fills itself from the old one. Drop `warm_from` when `stats pools` shows it warm.
pools:
  old:
    servers: [cache1, cache2]
  new:
    servers: [cache3, cache4, cache5]
    warm_from: old
