# Edges take these, so that the region stays in DNS while its coordinator is away.
- op: add
  path: /spec/ports/-
  value: {name: region, port: 7950, targetPort: region}
- op: add
  path: /spec/ports/-
  value: {name: dns, port: 53, targetPort: dns}
- op: add
  path: /spec/ports/-
  value: {name: dns-udp, port: 53, targetPort: dns-udp, protocol: UDP}
