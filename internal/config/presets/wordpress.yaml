rules:
  # The scripts that act, and the API, whose lists no plugin purges.
  - path: ["*/wp-*.php", "*/wp-*.php/*", "*/xmlrpc.php", "*/wp-json", "*/wp-json/*"]
    bypass: true

  # These files are the same for everyone, so signed-in users share them too.
  - path: ["*/wp-includes/*", "*/wp-content/themes/*", "*/wp-content/plugins/*",
      "*/wp-admin/css/*", "*/wp-admin/js/*", "*/wp-admin/images/*"]
    default_ttl: 1d
    ignore_cookies: ["*"]

  # The dashboard, and a shop's own pages. Under translated names, WooCommerce's no-cache and the
  # cookies and parameters below keep those apart.
  - path: ["*/wp-admin", "*/wp-admin/*", "*/cart", "*/cart/*", "*/checkout", "*/checkout/*", "*/my-account", "*/my-account/*",
      "*/wc-api/*", "*/wc-auth/*"]
    bypass: true

  # WordPress states no lifetime. Purges reach the edges but not browsers, so those always ask.
  - default_ttl: 1h
    browser_ttl: 0s
    bypass_cookies: [wordpress_*, wp-postpass*, wp-resetpass-*, comment_author*, PHPSESSID,
      woocommerce_cart_hash, woocommerce_items_in_cart, woocommerce_recently_viewed, wp_woocommerce_session_*]
    bypass_cookies_except: [wordpress_test_*]
    bypass_query: [s, rest_route, preview, preview_id, customize_changeset_uuid, unapproved, _wpnonce,
      add-to-cart, wc-ajax, wc-api, key, download_file, show-reset-form]
    ignore_cookies: ["*"]
    ignore_query: [utm_*, gclid, gclsrc, gad_*, gbraid, wbraid, dclid, srsltid, _ga, _gl, fbclid, igshid, msclkid,
      ttclid, twclid, yclid, li_fat_id, mc_cid, mc_eid, mtm_*, pk_*, _hsenc, _hsmi, mkt_tok]
