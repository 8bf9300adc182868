pools:
  main:
    servers: [cache1, cache2, cache3]
  hot:                           # few keys, read in wide gets: every server holds them all
    replicas: [cache4, cache5]
  costly:                        # rarely read, and slow to compute
    servers: [cache6]
    timeout: 2s
routes:
  - {prefix: "hot:", pool: hot}
  - {prefix: "report:", pool: costly}
  - {pool: main}
