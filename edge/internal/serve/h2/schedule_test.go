package h2

import "testing"

func FuzzPriority(f *testing.F) {
	for _, seed := range []string{"u=3, i", "i=?0, u=9", "u=%", "u=@", `u=%"%`, `abc=%"%c`, "u=(", "u=1;"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, value string) {
		if p := parsePriority(value); p.urgency < 0 || p.urgency > 7 {
			t.Errorf("%q has the urgency %d", value, p.urgency)
		}
	})
}
