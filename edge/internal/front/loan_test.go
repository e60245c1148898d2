package front

import (
	"bytes"
	"testing"

	"pgregory.net/rapid"

	"github.com/covey-cdn/covey/edge/internal/store"
)

func TestALentBodyOutlastsItsObjectAndItsTransfer(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		type lent struct {
			entry *store.Entry
			loan  *Loan
			want  []byte
		}
		tier, transfer := New(1<<20, &ledger{limit: 1 << 20}, nil), make([]byte, largestBuffer+1)
		var reading []lent
		for id := range uint64(30) {
			size := rapid.SampledFrom([]int{0, 1, smallestBuffer, smallestBuffer + 1, largestBuffer, largestBuffer + 1}).Draw(t, "size")
			want := bytes.Repeat([]byte{byte(id + 1)}, size)
			entry := &store.Entry{Body: append(transfer[:0], want...)}
			entry.Borrow()
			begin(tier, start, int64(size), id).Put(id, entry, start)
			clear(transfer)
			for range rapid.IntRange(1, 2).Draw(t, "readers") {
				entries, _, loan := tier.Get(id)
				reading = append(reading, lent{entries[0], loan, want})
			}
			tier.Served(id)
			for _, r := range reading {
				if !bytes.Equal(r.entry.Body, r.want) {
					t.Fatalf("a body of %d bytes has changed under its reader", len(r.want))
				}
			}
			for len(reading) > 0 && rapid.Bool().Draw(t, "returns") {
				reading[0].loan.Return()
				reading = reading[1:]
			}
		}
	})
}
