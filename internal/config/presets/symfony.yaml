rules:
  - path: ["*/_profiler*", "*/_wdt/*"]
    bypass: true

  # These files are the same for every customer. An application may guard some by its session.
  # A page's own address may have a dot too, so only the usual extensions count.
  - path: [/bundles/*.js, /bundles/*.css, /bundles/*.woff2, /bundles/*.woff, /bundles/*.svg, /bundles/*.png, /bundles/*.jpg,
      /bundles/*.jpeg, /bundles/*.webp, /bundles/*.avif, /bundles/*.gif, /theme/*.js, /theme/*.css, /theme/*.woff2, /theme/*.woff,
      /theme/*.svg, /theme/*.png, /theme/*.jpg, /theme/*.jpeg, /theme/*.webp, /theme/*.avif, /theme/*.gif, /thumbnail/*.svg,
      /thumbnail/*.png, /thumbnail/*.jpg, /thumbnail/*.jpeg, /thumbnail/*.webp, /thumbnail/*.avif, /thumbnail/*.gif, /media/*.svg,
      /media/*.png, /media/*.jpg, /media/*.jpeg, /media/*.webp, /media/*.avif, /media/*.gif]
    ignore_cookies: &analytics [_ga, _ga_*, _gid, _gat*, _gac_*, _gcl_*, __utm*, __gads, __gpi, _fbp, _fbc, _pk_*, _hj*,
      _clck, _clsk, _uetsid, _uetvid, __hs*, hubspotutk, ajs_*, _tt_*, _ttp, _pin_*]
    ignore_query: &campaigns [utm_*, gclid, gclsrc, gad_*, gbraid, wbraid, dclid, srsltid, _ga, _gl, fbclid, igshid, msclkid,
      ttclid, twclid, yclid, li_fat_id, mc_cid, mc_eid, mtm_*, pk_*, _hsenc, _hsmi, mkt_tok]

  # Symfony marks a response private once it has used the session, so a public page stays cached
  # for signed-in users, around their private fragments. The session's cookie may have any name:
  # only known analytics cookies are kept from the application.
  # Shopware marks a page public whoever it is for, and names the customer's prices and state in cookies.
  - key_cookies: [sw-cache-hash, sw-currency]
    bypass_cookies: [sw-states]
    bypass_cookie_values: [sw-cache-hash=not-cacheable]
    ignore_cookies: *analytics
    ignore_query: *campaigns
