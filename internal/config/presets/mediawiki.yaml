rules:
  # Skins, scripts and styles are the same for everyone, and state their own lifetimes.
  - path: [/load.php, /w/load.php, /mediawiki/load.php]
    ignore_cookies: ["*"]

  - path: ["*/Special:*", "*/img_auth.php*", "*/mw-config/*"]
    bypass: true

  # MediaWiki gives a lifetime only to the URLs that it will purge. It varies on Cookie, so it
  # must not see the analytics cookies of visitors who have no session.
  - bypass_cookies: ["*_session", "*Session", "*Token", "*UserID", "*LoggedOut", forceHTTPS, UseDC, UseCDNCache,
      mf_useformat, stopMobileRedirect]
    ignore_cookies: ["*"]
    ignore_query: [utm_*, gclid, gclsrc, gad_*, gbraid, wbraid, dclid, srsltid, _ga, _gl, fbclid, igshid, msclkid,
      ttclid, twclid, yclid, li_fat_id, mc_cid, mc_eid, mtm_*, pk_*, _hsenc, _hsmi, mkt_tok]
