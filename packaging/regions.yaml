# The settings of both regions in docker-compose.regions.yml.
listen: 0.0.0.0:8080
tls_listen: 0.0.0.0:8443
admin: 0.0.0.0:9080
region_listen: 0.0.0.0:7950
dns_listen: 0.0.0.0:8053
data_dir: /var/lib/covey
memory: 128MiB
disk: 1GiB

regions:
  - {name: us, addresses: [us], networks: [192.0.2.0/24]}
  - {name: eu, addresses: [eu], networks: [198.51.100.0/24]}
origin: http://origin:3000
shield: us
