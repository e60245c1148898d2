package h2

import "testing"

func FuzzPriority(f *testing.F) {
	f.Add("u=3, i")
	f.Add("i=?0, u=9")
	f.Fuzz(func(t *testing.T, value string) {
		if p := parsePriority(value); p.urgency < 0 || p.urgency > 7 {
			t.Errorf("%q has the urgency %d", value, p.urgency)
		}
	})
}
