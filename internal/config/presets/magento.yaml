rules:
  - path: [/static/*, /media/*, /pub/static/*, /pub/media/*]
    ignore_cookies: ["*"]

  # The APIs answer by request fields that their responses do not name in Vary. A folder, index.php
  # or a store's code may come before their names, and anything after.
  - path: ["*/graphql", "*/graphql/*", "*/rest/*", "*/soap", "*/soap/*", "*/health_check.php"]
    bypass: true

  # The files of an install in a folder. Many have "customer" or "checkout" in their paths.
  - path: ["*/static/version*/*", "*/static/frontend/*", "*/static/adminhtml/*", "*/media/catalog/*", "*/media/wysiwyg/*"]
    ignore_cookies: ["*"]

  - path: ["*/customer", "*/customer/*", "*/checkout", "*/checkout/*"]
    bypass: true

  # Magento marks a page public only if it depends on no more than X-Magento-Vary, and renews the
  # session's cookie even then. Its lifetime is for the edges, which purges reach.
  - browser_ttl: 0s
    key_cookies: [X-Magento-Vary]
    withhold_set_cookie: true
    ignore_query: [utm_*, gclid, gclsrc, gad_*, gbraid, wbraid, dclid, srsltid, _ga, _gl, fbclid, igshid, msclkid,
      ttclid, twclid, yclid, li_fat_id, mc_cid, mc_eid, mtm_*, pk_*, _hsenc, _hsmi, mkt_tok]
