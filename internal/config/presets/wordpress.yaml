rules:
  # The dashboard, the scripts that act, and the API, whose lists no plugin purges. Then a shop's own pages.
  - path: ["*/wp-admin", "*/wp-admin/*", "*/wp-*.php", "*/wp-*.php/*", "*/xmlrpc.php", "*/wp-json", "*/wp-json/*",
      /cart, /cart/*, /checkout, /checkout/*, /my-account, /my-account/*, /wc-api/*]
    bypass: true

  # These files are the same for everyone, so signed-in users share them too.
  - path: ["*/wp-includes/*", "*/wp-content/themes/*", "*/wp-content/plugins/*"]
    default_ttl: 1d
    ignore_cookies: ["*"]

  # WordPress states no lifetime. Purges reach the edges but not browsers, so those always ask.
  - default_ttl: 1h
    browser_ttl: 0s
    bypass_cookies: [wordpress_*, wp-postpass*, comment_author*, PHPSESSID,
      woocommerce_cart_hash, woocommerce_items_in_cart, wp_woocommerce_session_*]
    bypass_cookies_except: [wordpress_test_*]
    bypass_query: [s, rest_route, preview, preview_id, customize_changeset_uuid, unapproved, _wpnonce, add-to-cart, wc-ajax, wc-api]
    ignore_cookies: ["*"]
    ignore_query: [utm_*, gclid, gclsrc, gad_*, gbraid, wbraid, dclid, srsltid, _ga, _gl, fbclid, igshid, msclkid,
      ttclid, twclid, yclid, li_fat_id, mc_cid, mc_eid, mtm_*, pk_*, _hsenc, _hsmi, mkt_tok]
