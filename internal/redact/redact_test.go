package redact

import (
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"
)

func TestURL(t *testing.T) {
	for url, want := range map[string]string{
		"a.test/search?q=red+shoes&page=2&flag&":                   "",
		"/static/app.3f2a9c81d0b7e6f45a12.js?v=12":                 "",
		"https://a.test/@ann/posts?zipcode=12345&token=":           "",
		"/x?covey-expires=17&covey-signature=ab":                   "/x?covey-expires=17&covey-signature=***",
		"/x?X-Amz-Credential=a&X-Amz-Signature=b&X-Amz-Expires=60": "/x?X-Amz-Credential=***&X-Amz-Signature=***&X-Amz-Expires=60",
		"/x?apiKey=a&PASSWORD=b&%74oken=c&user[pin]=1&code=7":      "/x?apiKey=***&PASSWORD=***&%74oken=***&user[pin]=***&code=***",
		"/x?t=4f9a1c0be27d5a36&4f9a1c0be27d5a36":                   "/x?t=***&***",
		"/x?next=%2Fin%3Ftoken%3Da&a=1;token=b&to=ann%40a.test":    "/x?next=***&a=***&to=***",
		"https://ann:pw@a.test/x#access_token=a":                   "https://a.test/x",
		"a.test/cart;jsessionid=a1/pay":                            "a.test/cart;jsessionid=***/pay",
		"/cart;v=2;jsessionid=a1":                                  "/cart;v=***",
		"/cart;jsessionid=a1;t=eyJhbGciOiJIUzI1NiJ9.e30.abc":       "/cart;jsessionid=***",
		"/verify/eyJhbGciOiJIUzI1NiJ9.e30.abc/":                    "/verify/***/",
	} {
		if want == "" {
			want = url
		}
		if got := URL(url); got != want {
			t.Errorf("%s gave %s, want %s", url, got, want)
		}
	}
}

func TestPrintable(t *testing.T) {
	if got := Printable("é \x1b[2J\u009b\u202e\xff\t"); got != "é %1B[2J%C2%9B%E2%80%AE%FF%09" {
		t.Errorf("got %q", got)
	}
}

func FuzzURL(f *testing.F) {
	f.Add("https://a:b@c/d;e=f?g=%zz&\xff=%")
	f.Fuzz(func(t *testing.T, url string) {
		const secret = "hunter2"
		if !strings.Contains(url, secret) && strings.Contains(URL(url+"?a&token="+secret), secret) {
			t.Error("the secret is shown")
		}
		if got := Printable(url); !utf8.ValidString(got) || strings.ContainsFunc(got, func(r rune) bool { return !strconv.IsPrint(r) }) {
			t.Errorf("%q is not printable", got)
		}
	})
}
