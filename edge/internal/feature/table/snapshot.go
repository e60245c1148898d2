package table

import (
	"cmp"
	"encoding/binary"
	"slices"
)

// A snapshot is a table at one version. Stored, it is one block of bytes that queries read in place, so the store
// counts, evicts, purges and transfers it like any other body. A write makes a new one.
type snapshot struct {
	lineage
	// The origin sends no more than rowCap rows at once. If that is 0, it is known to send as many as proven.
	rowCap, proven int
	// maxSize is the size that writes may take it to.
	maxSize int
	columns []column
	// The rows are in the order of their key, if they have one.
	rows int
	// cells holds the JSON of each cell, row by row, as the origin wrote it. ends has 4 bytes for each.
	cells, ends []byte
}

type column struct {
	name   string
	quoted []byte // the name as the origin writes it in JSON
	kind   kind
	key    bool
	labels []string // of an enum, in its order
	ranks  []byte   // 8 for each row
}

// bytesPerCell is what a cell takes besides its JSON.
const bytesPerCell = 12

var byteOrder = binary.LittleEndian

func (c *column) rank(row int) rank { return rank(byteOrder.Uint64(c.ranks[8*row:])) }

// start returns where the cell of the given number begins.
func (s *snapshot) start(cell int) int {
	if cell == 0 {
		return 0
	}
	return int(byteOrder.Uint32(s.ends[4*(cell-1):]))
}

func (s *snapshot) cell(row, col int) []byte {
	i := row*len(s.columns) + col
	return s.cells[s.start(i):s.start(i+1)]
}

func (s *snapshot) size() int { return len(s.cells) + bytesPerCell*s.rows*len(s.columns) }

func (s *snapshot) find(name string) (col int, err error) {
	if col = slices.IndexFunc(s.columns, func(c column) bool { return c.name == name }); col < 0 {
		return 0, refusef("the table has no column %q", name)
	}
	return col, nil
}

func (s *snapshot) keyColumns() (key []int) {
	for col, c := range s.columns {
		if c.key {
			key = append(key, col)
		}
	}
	return key
}

// compareCells orders the cells of two rows, which may be of two snapshots with the same columns. NULL comes last.
func compareCells(col int, a *snapshot, rowA int, b *snapshot, rowB int) int {
	c := &a.columns[col]
	rankA, rankB := c.rank(rowA), b.columns[col].rank(rowB)
	switch {
	case !c.kind.comparable():
		return slices.Compare(a.cell(rowA, col), b.cell(rowB, col)) // Not PostgreSQL's order, but enough for a key.
	case rankA != rankB || !c.kind.coarse(rankA):
		return cmp.Compare(rankA, rankB)
	}
	return c.kind.compareTexts(plain(a.cell(rowA, col)), plain(b.cell(rowB, col)))
}

func compareKeys(key []int, a *snapshot, rowA int, b *snapshot, rowB int) int {
	for _, col := range key {
		if order := compareCells(col, a, rowA, b, rowB); order != 0 {
			return order
		}
	}
	return 0
}

// emptied returns a snapshot like s, without rows.
func (s *snapshot) emptied() *snapshot {
	empty := &snapshot{lineage: s.lineage, rowCap: s.rowCap, proven: s.proven, maxSize: s.maxSize, columns: slices.Clone(s.columns)}
	for col := range empty.columns {
		empty.columns[col].ranks = nil
	}
	return empty
}

// grow makes room for more rows, whose cells take so many bytes.
func (s *snapshot) grow(rows, cellBytes int) {
	for col := range s.columns {
		s.columns[col].ranks = slices.Grow(s.columns[col].ranks, 8*rows)
	}
	s.cells, s.ends = slices.Grow(s.cells, cellBytes), slices.Grow(s.ends, 4*rows*len(s.columns))
}

// appendRows copies the rows from first up to end of a snapshot with the same columns.
func (s *snapshot) appendRows(from *snapshot, first, end int) {
	for col := range s.columns {
		s.columns[col].ranks = append(s.columns[col].ranks, from.columns[col].ranks[8*first:8*end]...)
	}
	firstCell, endCell := first*len(s.columns), end*len(s.columns)
	shift := len(s.cells) - from.start(firstCell)
	for i := firstCell; i < endCell; i++ {
		s.ends = byteOrder.AppendUint32(s.ends, uint32(from.start(i+1)+shift))
	}
	s.cells = append(s.cells, from.cells[from.start(firstCell):from.start(endCell)]...)
	s.rows += end - first
}

// appendObject adds a row that the origin sent. The first sets the order of the columns. A column with a cell that
// cannot be ranked becomes opaque.
func (s *snapshot) appendObject(object []byte) error {
	if s.rows == 0 {
		s.arrangeAs(object)
	}
	col := 0
	for name, cell := range parts(object) {
		if col == len(s.columns) || string(name) != string(s.columns[col].quoted) {
			return errNotRows
		}
		c, r, ranked := &s.columns[col], nullRank, true
		if string(cell) != "null" {
			r, ranked = c.cellRank(cell)
		}
		if !ranked {
			c.kind = kindOpaque
		}
		c.ranks = byteOrder.AppendUint64(c.ranks, uint64(r))
		s.cells = append(s.cells, cell...)
		s.ends = byteOrder.AppendUint32(s.ends, uint32(len(s.cells)))
		col++
	}
	if col < len(s.columns) {
		return errNotRows
	}
	s.rows++
	return nil
}

func (s *snapshot) arrangeAs(object []byte) {
	next := 0
	for name := range parts(object) {
		if col, err := s.find(string(plain(name))); err == nil && col >= next {
			s.columns[col].quoted = slices.Clone(name)
			s.columns[col], s.columns[next] = s.columns[next], s.columns[col]
			next++
		}
	}
}

// sortedByKey fails if the rows have no key that tells them all apart, as those of a view may not.
func (s *snapshot) sortedByKey() (*snapshot, bool) {
	key, rows := s.keyColumns(), make([]int, s.rows)
	for row := range rows {
		rows[row] = row
	}
	byKey := func(a, b int) int { return compareKeys(key, s, a, s, b) }
	slices.SortFunc(rows, byKey)
	sorted := s.emptied()
	sorted.grow(s.rows, len(s.cells))
	for i, row := range rows {
		null := slices.ContainsFunc(key, func(col int) bool { return s.columns[col].rank(row) == nullRank })
		if null || i > 0 && byKey(rows[i-1], row) == 0 {
			return nil, false
		}
		sorted.appendRows(s, row, row+1)
	}
	return sorted, len(key) > 0
}
