package table

import (
	"fmt"
	"strings"
	"testing"
)

func largeSample(b *testing.B) *snapshot {
	s := sample(b).emptied()
	for id := range 10_000 {
		row := strings.Replace(sampleRow(id, fmt.Sprint("item ", id)), `"price":1`, fmt.Sprintf(`"price":%d.%02d`, id*7919%1000, id%100), 1)
		if err := s.appendObject([]byte(row)); err != nil {
			b.Fatal(err)
		}
	}
	s.proven = s.rows
	return s
}

func BenchmarkAnswer(b *testing.B) {
	stored := largeSample(b).encode()
	for n := 0; b.Loop(); n++ {
		if _, err := answer(decode(stored), fmt.Sprintf("price=gte.%d&size=is.null&order=price,id&limit=20", n%900), nil); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkApply(b *testing.B) {
	s := largeSample(b)
	for b.Loop() {
		s.apply(&change{base: s.version, token: 4, rows: []byte(sampleRow(5000, "new"))}).encode()
	}
}
