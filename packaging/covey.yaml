# After a change, run `covey check` on this file, then `systemctl reload covey`.
# Sites and rules reload; addresses and sizes take a restart.

listen: 127.0.0.1:8080   # ":80" serves the world
# tls_listen: ":443"
admin: 127.0.0.1:9080

memory: 256MiB
data_dir: /var/lib/covey
disk: 10GiB
# access_log: /var/log/covey/access.log

# Every host name goes to this origin. To choose by name, list sites instead.
origin: http://127.0.0.1:3000

# sites:
#   - hosts: [www.example.com]
#     origins: [http://127.0.0.1:3000]
#     rules:
#       - path: /admin/*
#         bypass: true
#       - path: /static/*
#         ttl: 7d
