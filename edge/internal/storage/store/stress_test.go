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

// A stressed name has a version, which a purge raises. Nothing older may be good once that has been acknowledged.
type stressed struct {
	t              *testing.T
	number         int
	version, floor atomic.Uint32
}

func (n *stressed) name() string {
	return fmt.Sprintf([]string{"a.test/%03d", "a.test/%%7e%03d"}[n.number%2], n.number)
}

func (n *stressed) body(e *Entry) string {
	size := []int{0, 200, 3000, 20_000, 9000, smallRecord + 9000}[n.number%6]
	return nthBody((n.number*1000+int(e.Flags))*10+int(e.Slice)*2+len(e.Variant), size)
}

func (n *stressed) check(s *Store, e *Entry, floor uint32) {
	var got bytes.Buffer
	if s.WriteBody(&got, e, 0, e.Size()) == nil && got.String() != n.body(e) || e.Flags < floor && s.Standing(e) == Good {
		n.t.Errorf("%v has version %d, with %d acknowledged, or a wrong body", e.Key, e.Flags, floor)
	}
}

func (n *stressed) purge(s *Store, random *rand.Rand) {
	p := []Purge{{Kind: Name, Value: Normal(n.name())}, {Kind: Tag, Value: fmt.Sprint(n.number)}, {Kind: Prefix, Value: n.name()}}[random.IntN(3)]
	p.Soft = random.IntN(3) == 0
	floor, version := n.floor.Load(), n.version.Add(1)
	if err := s.Purges.Apply(p, Purge{Kind: Tag, Value: fmt.Sprint("other", random.Int())}); err != nil {
		n.t.Error(err)
	}
	n.floor.CompareAndSwap(floor, version)
}

// request is a hit, a revalidation or a fetch.
func (n *stressed) request(s *Store, random *rand.Rand) {
	k, floor := Key{n.name(), "v"[:random.IntN(2)], uint32(random.IntN(3))}, n.floor.Load()
	e, d := s.Load(k), draft("", "", fmt.Sprint(n.number))
	defer e.Release()
	if d.Key, d.Flags = k, n.version.Load(); e != nil {
		n.check(s, e, floor)
		if s.Touch(e, 0); random.IntN(4) > 0 && s.Standing(e) == Good {
			return
		}
	}
	if e != nil && e.Flags == d.Flags {
		d.ShareBody(e)
	} else {
		d.SetBody([]byte(n.body(d)))
	}
	_, _ = s.Put(d, uint64(random.IntN(4)))
}

func (n *stressed) step(s *Store, random *rand.Rand) {
	switch draw, floor := random.IntN(100), n.floor.Load(); {
	case draw < 4:
		n.purge(s, random)
	case draw < 5:
		s.disk.volumes[random.IntN(2)].checkpoint()
	case draw < 6:
		s.RemoveID(nameID(n.name()))
	case draw < 14:
		s.write()
	case draw < 18:
		for e := range s.ByID(nameID(n.name())) {
			n.check(s, e, floor)
		}
	case draw < 30:
		variants := s.LoadVariants(n.name())
		defer variants.Release()
		for _, e := range variants {
			n.check(s, e, floor)
		}
	default:
		n.request(s, random)
	}
}

func TestConcurrentUseRevivesNothingAndLeaksNothing(t *testing.T) {
	const workers, steps = 6, 300
	names := make([]stressed, 48)
	for i := range names {
		names[i].t, names[i].number = t, i
	}
	cfg := Config{Memory: 2 * mib, stripes: 4, Devices: disks(mib, t.TempDir(), t.TempDir())}
	for run := range *stressRuns {
		s := open(t, cfg)
		held := listen(s)
		var all sync.WaitGroup
		for worker := range workers {
			all.Go(func() {
				random := rand.New(rand.NewPCG(uint64(run), uint64(worker)))
				for range steps {
					names[random.IntN(len(names))].step(s, random)
				}
			})
		}
		all.Wait()
		s.disk.eachVolume(func(v *volume) { v.syncer.sync() }) // A purge gives up on a disk that a busy machine makes slow.
		if run%3 == 2 {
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
