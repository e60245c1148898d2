package config

import (
	"testing"
	"time"
)

func TestSizesAsPeopleWriteThem(t *testing.T) {
	for text, want := range map[string]Size{
		"0": 0, "4096": 4096, "256MiB": 256 * MiB, "256 mib": 256 * MiB, "512Mi": 512 * MiB, "512m": 512 * MiB,
		"10G": 10 * GiB, "1.5GB": 1_500_000_000, ".5 GiB": 512 * MiB, "1,024 KiB": MiB, "1_000 bytes": 1000,
	} {
		if got, err := ParseSize(text); got != want || err != nil {
			t.Errorf("ParseSize(%q) = %d, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "-1m", "1,5GB", "MiB", "5%", "1e3", "9EiB", "1 parsec"} {
		if got, err := ParseSize(text); err == nil {
			t.Errorf("ParseSize(%q) = %d", text, got)
		}
	}
}

func TestDurationsAsPeopleWriteThem(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "300": 5 * time.Minute, "250ms": 250 * time.Millisecond, "1h30m": 90 * time.Minute, "1.5H": 90 * time.Minute,
		"1 hour, 30 mins": 90 * time.Minute, "7d": 7 * day, "2 Weeks": 14 * day, "1y": 365 * day,
	} {
		if got, err := ParseDuration(text); got != want || err != nil {
			t.Errorf("ParseDuration(%q) = %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "-5s", "1M", "1h30", "1,5h", "NaN", "soon", "999y"} {
		if got, err := ParseDuration(text); err == nil {
			t.Errorf("ParseDuration(%q) = %v", text, got)
		}
	}
}

func FuzzValues(f *testing.F) {
	f.Add("1.5 GiB")
	f.Add("1h 30m")
	f.Add("https://[::1]:8443/")
	f.Fuzz(func(t *testing.T, text string) {
		if size, err := ParseSize(text); err == nil && size < 1<<53 {
			if again, err := ParseSize(size.String()); size < 0 || again != size {
				t.Errorf("%s reads back as %d, %v", size, again, err)
			}
		}
		if d, err := ParseDuration(text); err == nil && d < 0 {
			t.Errorf("negative: %v", d)
		}
		if origin, err := ParseOrigin(text); err == nil && origin.Host+origin.Socket == "" {
			t.Errorf("no host: %v", origin)
		}
	})
}
