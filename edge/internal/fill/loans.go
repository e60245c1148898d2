package fill

import (
	"sync"

	"github.com/covey-cdn/covey/edge/internal/store"
)

// minLoan is the size from which a body is tracked. A smaller one fits in a socket's buffer, so no client holds it.
const minLoan = 128 << 10

// Memory is the budget from which flights take their buffers, and the store that shares it.
type Memory interface {
	Reserve(n int64) bool
	Release(n int64)
	Get(store.Key) *store.Entry
}

// loans are the large bodies that clients are reading. Evicting one frees nothing until its slowest reader has
// finished, so from then on it is charged to the budget like a buffer.
type loans struct {
	memory Memory

	mu     sync.Mutex
	bodies map[*byte]*Loan
}

// Loan is a body that is being read. A nil one is a body too small to matter.
type Loan struct {
	loans   *loans
	entry   *store.Entry
	readers int
	charged bool
}

// Lend notes that an entry's body is being read, until the loan's Return.
func (t *Table) Lend(entry *store.Entry) *Loan {
	if entry == nil || len(entry.Body) < minLoan {
		return nil
	}
	l := &t.loans
	l.mu.Lock()
	defer l.mu.Unlock()
	loan := l.bodies[&entry.Body[0]]
	if loan == nil {
		loan = &Loan{loans: l, entry: entry}
		l.bodies[&entry.Body[0]] = loan
	}
	loan.readers++
	return loan
}

// Return ends one reader's part in a loan.
func (loan *Loan) Return() {
	if loan == nil {
		return
	}
	l := loan.loans
	l.mu.Lock()
	defer l.mu.Unlock()
	if loan.readers--; loan.readers > 0 {
		return
	}
	delete(l.bodies, &loan.entry.Body[0])
	if loan.charged {
		l.memory.Release(int64(len(loan.entry.Body)))
	}
}

// settle charges the bodies that have left the store, and reports whether the budget had room for all of them.
func (l *loans) settle() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	// A charge may evict another body that is on loan.
	for again := true; again; {
		again = false
		for first, loan := range l.bodies {
			if loan.charged {
				continue
			}
			if stored := l.memory.Get(loan.entry.Key); stored != nil && len(stored.Body) > 0 && &stored.Body[0] == first {
				continue
			}
			if loan.charged = l.memory.Reserve(int64(len(loan.entry.Body))); !loan.charged {
				return false
			}
			again = true
		}
	}
	return true
}
