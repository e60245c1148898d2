# A hit is tried against every route. It is checked against an address list and a rate limit, and takes the last destination.
routes:
  - {path: /api/*, origins: "http://{{.Origin}}", rewrite: /v2/*}
  - {path: /old/*, redirect: /new/*}
  - {path: /u/*/posts/*, redirect: /posts/*}
  - {path: [/admin/*, /metrics], allow: 10.0.0.0/8}
  - {path: ["*.sql", "*/.git/*"], deny: all}
  - {path: /login, rate_limit: 5/m}
  - {path: /search, rate_limit: 10/s}
  - {deny: [192.0.2.0/24, 198.51.100.0/24]}
  - {rate_limit: 10000000/s}
  - {path: "*.webp", origins: "http://{{.Origin}}"}
