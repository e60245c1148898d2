package store

import (
	"bytes"
	"flag"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
)

var stressRuns = flag.Int("runs", 3, "how many runs of a store the concurrent test makes")

// Each name has a version, which a purge raises. Nothing older may be good once that purge has been acknowledged.
func TestConcurrentUseRevivesNothingAndLeaksNothing(t *testing.T) {
	const names, workers, steps = 48, 6, 400
	var version, floor [names]atomic.Uint32
	name := func(i int) string { return fmt.Sprintf([]string{"a.test/%03d", "a.test/%%7e%03d"}[i%2], i) }
	body := func(i int, k Key, version uint32) string {
		return nthBody((i*1000+int(version))*10+int(k.Slice)*2+len(k.Variant), []int{0, 200, 3000, 20_000, 9000, smallRecord + 9000}[i%6])
	}
	cfg := Config{Memory: 2 * mib, stripes: 4, Devices: disks(mib, t.TempDir(), t.TempDir())}
	for run := range *stressRuns {
		s := open(t, cfg)
		held := listen(s)
		check := func(i int, e *Entry, least uint32) {
			var got bytes.Buffer
			if s.WriteBody(&got, e, 0, e.Size()) == nil && got.String() != body(i, e.Key, e.Flags) || e.Flags < least && s.Standing(e) == Good {
				t.Errorf("run %d: %v has version %d, with %d acknowledged, or a wrong body", run, e.Key, e.Flags, least)
			}
		}
		step := func(random *rand.Rand) {
			i := random.IntN(names)
			k, least := Key{name(i), "v"[:random.IntN(2)], uint32(random.IntN(3))}, floor[i].Load()
			switch n := random.IntN(100); {
			case n < 4:
				p := []Purge{{Kind: Name, Value: Normal(k.Name)}, {Kind: Tag, Value: fmt.Sprint(i)}, {Kind: Prefix, Value: k.Name}}[random.IntN(3)]
				p.Soft = random.IntN(3) == 0
				v := version[i].Add(1)
				if err := s.Purge(p, Purge{Kind: Tag, Value: fmt.Sprint("other", random.Int())}); err != nil {
					t.Error(err)
				}
				floor[i].CompareAndSwap(least, max(v, least))
			case n < 5:
				s.disk.volumes[random.IntN(2)].checkpoint()
			case n < 6:
				s.RemoveID(nameID(k.Name))
			case n < 14:
				s.write()
			case n < 18:
				for e := range s.ByID(nameID(k.Name)) {
					check(i, e, least)
				}
			case n < 30:
				variants := s.LoadVariants(k.Name)
				for _, e := range variants {
					check(i, e, least)
				}
				variants.Release()
			default:
				e, d := s.Load(k), draft("", "", fmt.Sprint(i))
				defer e.Release()
				if d.Key, d.Flags = k, version[i].Load(); e != nil {
					check(i, e, least)
					if s.Touch(e, 0); n < 80 && s.Standing(e) == Good {
						return
					}
				}
				if e != nil && e.Flags == d.Flags {
					d.ShareBody(e)
				} else {
					d.SetBody([]byte(body(i, k, d.Flags)))
				}
				_, _ = s.Put(d, uint64(random.IntN(4)))
			}
		}
		var all sync.WaitGroup
		for worker := range workers {
			all.Go(func() {
				random := rand.New(rand.NewPCG(uint64(run), uint64(worker)))
				for range steps {
					step(random)
				}
			})
		}
		all.Wait()
		if s.disk.eachVolume((*volume).sync); run%3 == 2 { // A purge gives up on a disk that a busy machine makes slow.
			s.Close()
		} else {
			s.crash()
			s.write() // only lets go of the jobs
		}
		(&model{t: t, s: s, held: held}).checkBooks()
		if s.Empty(); s.budget.bodies.Used() != 0 || s.budget.index.Used() != 0 {
			t.Fatalf("run %d leaves %d bytes of bodies and %d of the index", run, s.budget.bodies.Used(), s.budget.index.Used())
		}
	}
}
