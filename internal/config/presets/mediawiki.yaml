rules:
  # Under a translated name, a special page is kept apart by its own "private".
  - path: ["*/Special:*", "*/img_auth.php*", "*/mw-config/*"]
    bypass: true

  # Skins, scripts and styles are the same for everyone, and state their own lifetimes.
  - path: ["*/load.php", "*/resources/assets/*.*", "*/resources/lib/*.*",
      "*/resources/src/*.*", /skins/*.*, /w/skins/*.*, /extensions/*.*, /w/extensions/*.*,
      /mediawiki/skins/*.*, /mediawiki/extensions/*.*]
    bypass_headers: [Authorization]
    ignore_cookies: ["*"]

  # MediaWiki gives a lifetime only to the URLs that it will purge. It varies on Cookie, so it
  # must not see the analytics cookies of visitors who have no session.
  - bypass_cookies: ["*_session", "*Session", "*Token", "*UserID", "*LoggedOut", forceHTTPS, UseDC, UseCDNCache,
      "*BlockID", cpPosIndex, mf_useformat, stopMobileRedirect]
    # The web server may ask for a password, of which MediaWiki's lifetimes know nothing.
    bypass_headers: [Authorization]
    # The links to the sign-in form have this, in every language. The form reads the last user's name from a cookie.
    bypass_query: [returnto]
    ignore_cookies: ["*"]
    ignore_query: [utm_*, gclid, gclsrc, gad_*, gbraid, wbraid, dclid, srsltid, _ga, _gl, fbclid, igshid, msclkid,
      ttclid, twclid, yclid, li_fat_id, mc_cid, mc_eid, mtm_*, pk_*, _hsenc, _hsmi, mkt_tok]
