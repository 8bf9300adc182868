# See /usr/share/doc/carpool/docs/reference/configuration.md. carpool reloads this file when it changes.
listen: 127.0.0.1:11311
admin: 127.0.0.1:11312
state_dir: /var/lib/carpool
pools:
  main:
    servers:
      - 127.0.0.1:11211
