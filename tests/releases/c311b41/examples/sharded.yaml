listen: 127.0.0.1:11311
state_dir: state                 # owed deletes survive a restart
pools:
  main:
    servers:
      - cache1:11211
      - cache2:11211
      - {address: cache3:11211, weight: 2, name: big}   # keys follow the name, not the address
    gutter: spare
  spare:
    servers: cache9:11211
