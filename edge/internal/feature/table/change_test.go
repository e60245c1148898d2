package table

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func sampleRow(id int, name string) string {
	return fmt.Sprintf(`{"id":%d,"name":%q,"price":1,"big":1,"at":null,"size":null,"doc":null,"colour":null}`, id, name)
}

func TestAppliesAChangeUnlessItIsInDoubt(t *testing.T) {
	s := sample(t)
	s.proven = 10
	for name, test := range map[string]struct {
		change
		want string
	}{
		"insert":            {change{rows: []byte("[" + sampleRow(9, "x") + "," + sampleRow(0, "x") + "]")}, "0 1 2 3 4 9"},
		"update":            {change{rows: []byte(sampleRow(2, "x")), assigned: []string{"id", "name"}}, "1 2 3 4"},
		"delete":            {change{rows: []byte(sampleRow(2, "x")), deleted: true}, "1 3 4"},
		"no rows":           {change{rows: []byte("[]")}, "1 2 3 4"},
		"upsert by key":     {change{rows: []byte(sampleRow(9, "x")), assigned: []string{"id"}, matchedOn: []string{"id"}}, "1 2 3 4 9"},
		"upsert by another": {change{rows: []byte(sampleRow(9, "x")), assigned: []string{"id"}, matchedOn: []string{"name"}}, ""},
		"new key":           {change{rows: []byte(sampleRow(9, "x")), assigned: []string{"id"}}, ""},
		"fewer columns":     {change{rows: []byte(`{"id":1}`)}, ""},
		"another type":      {change{rows: []byte(strings.Replace(sampleRow(1, "x"), `"big":1`, `"big":"x"`, 1))}, ""},
		"a key twice":       {change{rows: []byte("[" + sampleRow(1, "x") + "," + sampleRow(1, "y") + "]")}, ""},
		"another load":      {change{rows: []byte(sampleRow(1, "x")), base: 77}, ""},
	} {
		if test.base == 0 {
			test.base = s.version
		}
		got := ""
		if next := s.apply(decodeChange(test.encode())); next != nil {
			got, _ = ids(next, "order=id")
		}
		if got != test.want {
			t.Errorf("%s: got %q, want %q", name, got, test.want)
		}
	}
}

// Writers read a version from one of two copies, commit, and deliver their change to each copy, all in any order.
// Whenever none is under way, a copy that has not been dropped must equal the database.
func TestCopiesSurviveOnlyOrdersThatTheyCanTell(t *testing.T) {
	survived := 0
	for seed := range uint64(2000) {
		random := rand.New(rand.NewPCG(seed, 0))
		copies, database := []*snapshot{sample(t), sample(t)}, map[int]string{}
		var writers [][]func()
		for w := range 3 {
			id, name, c := 1+random.IntN(4), fmt.Sprint("by", w), &change{token: random.Uint64()}
			c.rows = []byte(sampleRow(id, name))
			steps := []func(){
				func() {
					if s := copies[random.IntN(2)]; s != nil {
						c.base = s.version
					}
				},
				func() { database[id] = name },
			}
			for _, i := range random.Perm(2) {
				steps = append(steps, func() {
					if copies[i] != nil {
						copies[i] = copies[i].apply(c)
					}
				})
			}
			writers = append(writers, steps)
		}
		for len(writers) > 0 {
			w := random.IntN(len(writers)) * random.IntN(2)
			writers[w][0]()
			writers[w] = writers[w][1:]
			writers = slices.DeleteFunc(writers, func(steps []func()) bool { return len(steps) == 0 })
		}
		for _, s := range slices.DeleteFunc(copies, func(s *snapshot) bool { return s == nil }) {
			survived++
			for id, name := range database {
				if got, _ := ids(s, "name=eq."+name); got != fmt.Sprint(id) {
					t.Fatalf("seed %d: row %d is not as its last writer left it", seed, id)
				}
			}
		}
	}
	if survived < 2000 {
		t.Errorf("only %d of 4,000 copies survived", survived)
	}
}

func TestForgottenHistoryIsDoubt(t *testing.T) {
	first := lineage{load: 1, version: 1}
	l := first.after(2, []uint64{10, 11})
	for token := uint64(1); len(l.history) > 0 && token < maxHistory; token++ {
		if l = l.after(token*0x9e3779b97f4a7c15, []uint64{12}); !l.inDoubt(first.version, []uint64{10}) || len(l.history) > maxHistory {
			t.Fatalf("after %d changes, a write that raced the first is beyond doubt, or the history has grown to %d", token, len(l.history))
		}
	}
}
