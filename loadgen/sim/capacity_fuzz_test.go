package sim

import "testing"

func FuzzCacheSize(f *testing.F) {
	f.Add("5 %")
	f.Add("64MiB")
	f.Fuzz(func(t *testing.T, text string) {
		if size, err := ParseCacheSize(text, ""); err == nil && (size == CacheSize{Unit: size.Unit} || !(size.Percent >= 0 && size.Percent <= 100)) {
			t.Errorf("%q is accepted as %+v", text, size)
		}
	})
}
