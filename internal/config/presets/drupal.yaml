rules:
  - path: [/admin, /admin/*, /user, /user/*, /batch, /cron/*, /flag/*, "*/ajax", "*/ajax/*", /system/files/*,
      /update.php*, /core/install.php*, /core/authorize.php*]
    bypass: true

  # These files are the same for everyone, so signed-in users share them too.
  - path: [/core/*, /themes/*, /modules/*, /libraries/*, /sites/default/files/*]
    ignore_cookies: ["*"]

  # Drupal's page lifetime is for the edges, which purges reach. Browsers always ask.
  - browser_ttl: 0s
    bypass_cookies: [SESS*, SSESS*, NO_CACHE]
    ignore_cookies: ["*"]
    ignore_query: [utm_*, gclid, gclsrc, gad_*, gbraid, wbraid, dclid, srsltid, _ga, _gl, fbclid, igshid, msclkid,
      ttclid, twclid, yclid, li_fat_id, mc_cid, mc_eid, mtm_*, pk_*, _hsenc, _hsmi, mkt_tok]
