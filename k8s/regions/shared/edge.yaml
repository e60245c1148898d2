- op: add
  path: /spec/template/spec/containers/0/ports/-
  value: {name: region, containerPort: 7950}
- op: add
  path: /spec/template/spec/containers/0/ports/-
  value: {name: dns, containerPort: 8053}
- op: add
  path: /spec/template/spec/containers/0/ports/-
  value: {name: dns-udp, containerPort: 8053, protocol: UDP}
