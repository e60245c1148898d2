package table

import (
	"cmp"
	"slices"
	"sync"
)

// page is the answer to a query.
type page struct {
	*snapshot
	fields []field
	rows   []int32
	// total counts the rows that match on all pages, if the query is counted.
	total int
}

type field struct {
	quoted []byte
	col    int
}

// sortKey is a term of an order with its column found.
type sortKey struct {
	term
	col int
}

var matchLists = sync.Pool{New: func() any { return new([]int32) }}

func (s *snapshot) evaluate(q *query, byCodePoint bool) (*page, error) {
	e := &evaluation{snapshot: s, byCodePoint: byCodePoint}
	fields, err := s.project(q.selected)
	if err != nil {
		return nil, err
	}
	holds, err := e.compile(q.where, true)
	if err != nil {
		return nil, err
	}
	order, err := e.sortKeys(q.order)
	if err != nil {
		return nil, err
	}

	list := matchLists.Get().(*[]int32)
	defer matchLists.Put(list)
	limit := min(q.limit, cmp.Or(s.rowCap, unlimited), s.rows)
	*list = slices.Grow((*list)[:0], s.rows)
	matches, total := e.scan(*list, holds, order, q.offset+limit+1, q.counted)
	p := &page{snapshot: s, fields: fields, total: total}
	count := max(min(total-q.offset, limit), 0)
	switch {
	case e.doubt != nil:
		return nil, e.doubt
	case count == 0:
		return p, nil
	}
	if p.rows, err = e.cut(matches, order, q.offset, q.offset+count); err == nil && count > s.proven {
		err = errOutgrown
	}
	return p, err
}

func (s *snapshot) project(selected []selection) (fields []field, err error) {
	if len(selected) == 0 {
		selected = []selection{{column: "*"}}
	}
	seen := make(map[string]bool)
	add := func(quoted []byte, col int) {
		if seen[string(quoted)] {
			err = refusef("it selects %s twice", quoted)
		}
		seen[string(quoted)], fields = true, append(fields, field{quoted, col})
	}
	for i := 0; i < len(selected) && err == nil; i++ {
		if selected[i].column == "*" {
			for col, c := range s.columns {
				add(c.quoted, col)
			}
			continue
		}
		var col int
		if col, err = s.find(selected[i].column); err == nil {
			add(quote(selected[i].alias), col)
		}
	}
	return fields, err
}

func (e *evaluation) sortKeys(terms []term) ([]sortKey, error) {
	order := make([]sortKey, len(terms))
	for i, t := range terms {
		col, err := e.find(t.column)
		if err == nil {
			err = e.checkOrdered(col)
		}
		if err != nil {
			return nil, err
		}
		order[i] = sortKey{t, col}
	}
	return order, nil
}

// place is a row's rank, turned so that a lesser one comes first under the key.
func (k *sortKey) place(r rank) rank {
	switch {
	case r == nullRank && k.nullsFirst:
		return 0
	case r == nullRank:
		return nullRank
	case k.descending:
		r = topRank - r
	}
	if k.nullsFirst {
		r++
	}
	return r
}

func (e *evaluation) compareRows(order []sortKey, a, b int32) int {
	for i := range order {
		k, c := &order[i], &e.columns[order[i].col]
		rankA, rankB := c.rank(int(a)), c.rank(int(b))
		if rankA != rankB {
			return cmp.Compare(k.place(rankA), k.place(rankB))
		}
		if !c.kind.coarse(rankA) {
			continue
		}
		if byText := compareCells(k.col, e.snapshot, int(a), e.snapshot, int(b)); byText != 0 && k.descending {
			return -byText
		} else if byText != 0 {
			return byText
		}
	}
	return 0
}

// cut returns the matches from first up to end, in order. Rows that tie stay in the order of their key. Where a tie
// spans an end of the page, the database may pick any of them, and so there is no answer.
func (e *evaluation) cut(matches []int32, order []sortKey, first, end int) ([]int32, error) {
	if len(order) > 0 {
		slices.SortFunc(matches, func(a, b int32) int { return cmp.Or(e.compareRows(order, a, b), cmp.Compare(a, b)) })
	}
	for _, border := range [...]int{first, end} {
		if border > 0 && border < len(matches) && e.compareRows(order, matches[border-1], matches[border]) == 0 {
			return nil, errTie
		}
	}
	return slices.Clone(matches[first:end]), nil
}

// scan appends the rows that match, but for those that the first sort key shows not to be among the first n. Most
// rows of a large table are ruled out by that one comparison. Unless all are to be counted, total may stop at n.
func (e *evaluation) scan(matches []int32, holds predicate, order []sortKey, n int, countAll bool) (_ []int32, total int) {
	if len(order) == 0 || e.rows < 4*n {
		for row := range e.rows {
			if holds(row) {
				matches = append(matches, int32(row))
			}
		}
		return matches, len(matches)
	}
	k, c := &order[0], &e.columns[order[0].col]
	best, bound := make([]rank, 0, 2*n), nullRank
	tighten := func() {
		if slices.Sort(best); len(best) >= n {
			best, bound = best[:n], best[n-1]
		}
	}
	for row := range e.rows {
		if k.descending { // Rows are in the order of their key, and the last are most often the greatest.
			row = e.rows - 1 - row
		}
		place := k.place(c.rank(row))
		if place > bound && !countAll || !holds(row) {
			continue
		}
		if total++; place > bound {
			continue
		}
		if matches, best = append(matches, int32(row)), append(best, place); len(best) == cap(best) {
			tighten()
		}
	}
	tighten()
	return slices.DeleteFunc(matches, func(row int32) bool { return k.place(c.rank(int(row))) > bound }), total
}
