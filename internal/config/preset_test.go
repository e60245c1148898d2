package config

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
)

func loadText(t *testing.T, text string) (*Config, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "covey.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return (&Source{File: path}).Load()
}

func siteOf(t *testing.T, text string) *Site {
	t.Helper()
	cfg, err := loadText(t, "origin: 127.0.0.1:1\n"+text)
	if err != nil {
		t.Fatal(err)
	}
	return cfg.Matcher().Site("a.test")
}

func TestAPresetIsOrdinaryRulesAfterTheSitesOwn(t *testing.T) {
	field, _ := reflect.TypeFor[SiteOptions]().FieldByName("Preset")
	for name := range strings.SplitSeq(field.Tag.Get("oneof"), ",") {
		pasted, site := siteOf(t, PresetText(name)), siteOf(t, "preset: "+name+"\nrules: [{path: /own, ttl: 1m}]")
		if len(pasted.Rules) == 0 || site.Rule("/own").TTL == 0 || !reflect.DeepEqual(site.Rules[1:], pasted.Rules) {
			t.Errorf("%s has the rules %+v, and its text %+v", name, site.Rules, pasted.Rules)
		}
	}
}

func TestARuleMayNotHideAWholePreset(t *testing.T) {
	for _, text := range []string{
		"origin: 127.0.0.1:1\npreset: wordpress\nrules: [{ttl: 1h}]",
		"rules: [{path: /*, ttl: 1h}]\nsites: [{hosts: a.test, origins: '127.0.0.1:1', preset: drupal}]",
	} {
		if _, err := loadText(t, text); err == nil || !strings.Contains(err.Error(), ":2: preset:") {
			t.Errorf("%s\ngives %v", text, err)
		}
	}
}

func TestPresetsBypassWhatIsPersonalAndNoMore(t *testing.T) {
	// Each request is a target and its cookies. Those that start with ! are for the cache.
	for preset, requests := range map[string][]string{
		"wordpress": {
			"/wp-admin", "/blog/wp-admin/edit.php", "/wp-login.php", "/wp-cron.php", "/xmlrpc.php", "/cart/", "/my-account/orders",
			"/?p=1&preview=true", "/?add-to-cart=1", "/ wordpress_logged_in_1=a", "/ wordpress_1=a", "/ a=b;wp-postpass_1=a",
			"/ comment_author_1=a", "/ woocommerce_cart_hash=a", "/ wp_woocommerce_session_1=a", "/wp-content/plugins/p/run.php",
			"/shop/cart/", "/de/checkout/order-received/7/", "/kasse/order-received/7/?key=wc_order_a", "/mein-konto/ wp-resetpass-1=a",
			"!/wp-admin/css/a.css wordpress_1=a", "!/shop/wp-content/plugins/woocommerce/assets/cart/a.js",
			"!/ _ga=1;wordpress_test_cookie=a", "!/cartoons/", "!/index.php", "!/wp-includes/a.js wordpress_logged_in_1=a",
		},
		"mediawiki": {
			"/wiki/Special:Watchlist", "/wiki/A w_session=a", "/wiki/A wToken=a", "/wiki/A wUserID=1", "/wiki/A wLoggedOut=1",
			"/wiki/A forceHTTPS=true", "!/wiki/A _ga=1", "!/w/load.php w_session=a",
			"/w/index.php?title=A&action=edit wBlockID=1", "/w/index.php?title=Spezial:Anmelden&returnto=A", "/w/img_auth.php/a/load.php",
			"!/intranet/load.php w_session=a", "!/w/resources/assets/a.png w_session=a",
		},
		"drupal": {
			"/admin/people", "/update.php", "/flag/a", "/views/ajax/a", "/ SESS1=a", "/ SSESS1=a", "/ NO_CACHE=1",
			"/de/user/login", "/d/index.php/admin", "/d/core/install.php", "/d/system/files/core/misc/a.pdf", "/modules/intro SESS1=a",
			"!/d/core/modules/user/user.js SESS1=a", "!/libraries/a/ajax/a.js", "!/sites/a.test/files/user/a.png SESS1=a",
			"/libraries/a/browse.php", "/saml/login SimpleSAMLAuthToken=a", "!/d/libraries/a/ajax/a.js SESS1=a",
			"!/administration _ga=1", "!/core/a.js SESS1=a",
		},
		"magento": {
			"/customer/account/", "/en/checkout", "/health_check.php", "/graphql", "/graphql/", "/index.php/graphql", "/shop/de/graphql",
			"/graphql/static/version1/a", "/shop/rest/V1/carts/mine", "/index.php/soap/default", "!/shoes.html PHPSESSID=a",
			"!/static/version1/frontend/A/b/en_US/Magento_Checkout/js/view/checkout/a.js", "!/shop/static/version1/a/customer/a.js",
		},
		"symfony": {
			"/_profiler/1", "/app/index.php/_wdt/1", "/bundles/starter-kit/SW10001.1 sw-states=logged-in", "/ sw-states=logged-in", "/ sw-cache-hash=not-cacheable",
			"!/ PHPSESSID=a", "!/ sw-cache-hash=1f", "!/theme/1f/css/all.css sw-states=logged-in",
		},
	} {
		site := siteOf(t, "preset: "+preset)
		for _, request := range requests {
			bare, cached := strings.CutPrefix(request, "!")
			target, cookies, _ := strings.Cut(bare, " ")
			path, _, _ := strings.Cut(target, "?")
			rule := site.Rule(path)
			if bypassed := rule.Bypass || rule.BypassedBy(cookies) || rule.BypassedByQuery(target); bypassed == cached {
				t.Errorf("%s: %s is bypassed: %v", preset, bare, bypassed)
			}
		}
	}
}

func TestPresetsShareNoFileOfASiteBehindAPassword(t *testing.T) {
	for preset, path := range map[string]string{"mediawiki": "/w/load.php", "drupal": "/sites/default/files/a.pdf"} {
		if rule := siteOf(t, "preset: "+preset).Rule(path); !reflect.DeepEqual(rule.BypassHeaders, []string{"Authorization"}) {
			t.Errorf("%s: %s is bypassed for %v", preset, path, rule.BypassHeaders)
		}
	}
}
