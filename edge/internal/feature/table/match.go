package table

import (
	"cmp"
	"slices"
)

// evaluation is one query over one snapshot.
type evaluation struct {
	*snapshot
	// byCodePoint is set if the database is declared to order text so.
	byCodePoint bool
	// doubt is set when a row turns up for which the database's verdict is not known.
	doubt error
}

type predicate func(row int) bool

// compile returns a test of whether a condition is true or, if want is not set, false. In SQL's logic a
// comparison with NULL is neither.
func (e *evaluation) compile(c condition, want bool) (predicate, error) {
	want = want != c.negated
	if c.column == "" {
		return e.compileGroup(c.group, want, want == (c.operator == "and"))
	}
	col, err := e.find(c.column)
	if err != nil {
		return nil, err
	}
	switch c.operator {
	case "is":
		return e.compileIs(col, c.operands[0], want)
	case "like", "ilike":
		return e.compileLike(col, c.operands[0], c.operator == "ilike", want)
	}
	operands, err := e.operands(col, c.operands)
	if err != nil {
		return nil, err
	}
	if c.operator == "in" {
		return e.compileIn(col, operands, want), nil
	}
	return e.compileComparison(col, c.operator, operands[0], want)
}

func (e *evaluation) compileGroup(group []condition, want, all bool) (predicate, error) {
	members := make([]predicate, len(group))
	for i, c := range group {
		var err error
		if members[i], err = e.compile(c, want); err != nil {
			return nil, err
		}
	}
	if len(members) == 1 {
		return members[0], nil
	}
	return func(row int) bool {
		for _, holds := range members {
			if holds(row) != all {
				return !all
			}
		}
		return all
	}, nil
}

func (e *evaluation) compileIs(col int, operand string, want bool) (predicate, error) {
	c := &e.columns[col]
	if c.kind == kindOpaque || operand != "null" && c.kind != kindBoolean {
		return nil, errType(c)
	}
	target := nullRank
	if truth, ok := c.rankOf(operand); ok && c.kind == kindBoolean {
		target = truth
	}
	return func(row int) bool { return (c.rank(row) == target) == want }, nil
}

func errType(c *column) error {
	return refusef("a copy cannot do that with the type of the column %q, or with one of its values", c.name)
}

func (e *evaluation) operands(col int, texts []string) ([]value, error) {
	c := &e.columns[col]
	if !c.kind.comparable() {
		return nil, errType(c)
	}
	values, mayBeSmallint := make([]value, len(texts)), c.kind == kindShortOrInteger
	for i, text := range texts {
		v, ok := c.operand(text)
		if ok && mayBeSmallint && !fitsSmallint(v.rank) {
			ok, mayBeSmallint = e.exceedsSmallint(c), false
		}
		if !ok {
			return nil, refusef("it is not certain how the database reads %.40q for the column %q", text, c.name)
		}
		values[i] = v
	}
	return values, nil
}

func (e *evaluation) exceedsSmallint(c *column) bool {
	for row := e.rows - 1; row >= 0; row-- {
		if r := c.rank(row); r != nullRank && !fitsSmallint(r) {
			return true
		}
	}
	return false
}

func (e *evaluation) checkOrdered(col int) error {
	switch c := &e.columns[col]; {
	case !c.kind.comparable():
		return errType(c)
	case c.kind == kindText && !e.byCodePoint:
		return refusef("the order of the text in %q depends on a collation that table_collation does not declare", c.name)
	}
	return nil
}

// verdicts tell what each operator makes of a cell that is less than, equal to and greater than its operand.
var verdicts = map[string][3]bool{
	"eq": {false, true, false}, "neq": {true, false, true}, "isdistinct": {true, false, true},
	"lt": {true, false, false}, "lte": {true, true, false}, "gt": {false, false, true}, "gte": {false, true, true},
}

func (e *evaluation) compileComparison(col int, operator string, operand value, want bool) (predicate, error) {
	c, verdict := &e.columns[col], verdicts[operator]
	if verdict[0] != verdict[2] {
		if err := e.checkOrdered(col); err != nil {
			return nil, err
		}
	}
	coarse, ifNull := c.kind.coarse(operand.rank), operator == "isdistinct" && want
	return func(row int) bool {
		r := c.rank(row)
		if r == nullRank {
			return ifNull
		}
		order := cmp.Compare(r, operand.rank)
		if order == 0 && coarse {
			order = c.kind.compareTexts(plain(e.cell(row, col)), operand.text)
		}
		return verdict[order+1] == want
	}, nil
}

func (e *evaluation) compileIn(col int, list []value, want bool) predicate {
	c := &e.columns[col]
	if len(list) == 0 { // Not even NULL is in it.
		return func(int) bool { return !want }
	}
	compare := func(a, b value) int {
		if a.rank != b.rank || !c.kind.coarse(a.rank) {
			return cmp.Compare(a.rank, b.rank)
		}
		return c.kind.compareTexts(a.text, b.text)
	}
	slices.SortFunc(list, compare)
	return func(row int) bool {
		cell := value{rank: c.rank(row)}
		if c.kind.coarse(cell.rank) {
			cell.text = plain(e.cell(row, col))
		}
		_, found := slices.BinarySearchFunc(list, cell, compare)
		return cell.rank != nullRank && found == want
	}
}
