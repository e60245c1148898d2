package local

import "testing"

func TestGarbageYieldsToWhatIsLiveBeyondTheCache(t *testing.T) {
	const mib, cache = 1 << 20, 240
	for _, test := range []struct{ room, live, want int64 }{
		{room: 20, live: 10, want: 64},
		{room: 20, live: 200, want: 40},
		{room: 20, live: 250, want: 20},
		{room: 75, live: 240, want: 75},
		{room: 75, live: 270, want: 45},
		{room: 75, live: 900, want: 25},
	} {
		if got := garbageFor(test.room*mib, cache*mib, test.live*mib) / mib; got != test.want {
			t.Errorf("%+v: %d MiB", test, got)
		}
	}
}
