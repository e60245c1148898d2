# Laid over docker-compose.yml for experiments: nothing leaves the network, and
# the name of a stopped container is not looked up outside it.
version: "3.8"

services:
  coordinator:
    dns: 127.0.0.1
    environment:
      COVEY_ETCD:
  edge:
    dns: 127.0.0.1
  loadgen:
    dns: 127.0.0.1

networks:
  default:
    internal: true
