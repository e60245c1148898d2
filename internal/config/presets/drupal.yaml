rules:
  # Private files, and scripts other than index.php, which may need any cookie.
  - path: ["*/system/files", "*/system/files/*", "*/system/temporary*", "*/update.php*", "*/core/*.php*",
      "*/modules/*.php*", "*/libraries/*.php*", "*/module.php/*"]
    bypass: true

  # These files are the same for everyone, so signed-in users share them too. Without a dot, such
  # a path is a page's alias.
  - path: [/core/*.*, /themes/*.*, /modules/*.*, /libraries/*.*, /profiles/*.js, /profiles/*.css, "*/libraries/*.js", "*/libraries/*.css",
      "*/sites/*/files/*",
      "*/core/assets/*.*", "*/core/misc/*.*", "*/core/modules/*.*", "*/core/themes/*.*",
      "*/modules/contrib/*.*", "*/modules/custom/*.*", "*/themes/contrib/*.*", "*/themes/custom/*.*"]
    bypass_headers: [Authorization]
    ignore_cookies: ["*"]

  # A folder, index.php or a language may come first.
  - path: ["*/admin", "*/admin/*", "*/user", "*/user/*", "*/batch", "*/cron/*", "*/flag/*", "*/ajax", "*/ajax/*"]
    bypass: true

  # Drupal's page lifetime is for the edges, which purges reach. Browsers always ask.
  # Its anonymous pages are public and do not vary on Authorization, by which API clients sign in.
  - browser_ttl: 0s
    bypass_cookies: [SESS*, SSESS*, NO_CACHE, SimpleSAML*]
    bypass_headers: [Authorization]
    ignore_cookies: ["*"]
    ignore_query: [utm_*, gclid, gclsrc, gad_*, gbraid, wbraid, dclid, srsltid, _ga, _gl, fbclid, igshid, msclkid,
      ttclid, twclid, yclid, li_fat_id, mc_cid, mc_eid, mtm_*, pk_*, _hsenc, _hsmi, mkt_tok]
