package table

import (
	"math"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

// These bound the work that one query can ask for.
const (
	maxConditions = 64
	maxTerms      = 16
	maxName       = 63 // PostgreSQL cuts a longer one short
)

const unlimited = math.MaxInt32

// query is the part of PostgREST's query language that a copy can answer. The parser is stricter than PostgREST's:
// what it accepts means the same there, and the rest is the origin's to answer or to reject.
type query struct {
	parameters []parameter
	selected   []selection // none for all columns
	where      condition
	order      []term
	offset     int
	limit      int
	counted    bool
}

type parameter struct{ name, value string }

// selection is a column under an alias, or every column if it is "*".
type selection struct{ alias, column string }

type term struct {
	column                 string
	descending, nullsFirst bool
}

// condition is a test of a column or, with the operator "and" or "or", a group of conditions.
type condition struct {
	negated  bool
	operator string
	column   string
	operands []string
	group    []condition
}

func parseQuery(raw string) (*query, error) {
	parameters, err := parseParameters(raw)
	if err != nil {
		return nil, err
	}
	q := &query{parameters: parameters, where: condition{operator: "and"}, limit: unlimited}
	p := new(parser)
	for i, param := range parameters {
		p.rest = param.value
		var ok, repeatable bool
		switch param.name {
		case "select":
			q.selected, ok = p.selections()
		case "order":
			q.order, ok = p.terms()
		case "limit":
			q.limit, ok = p.count()
		case "offset":
			q.offset, ok = p.count()
		default:
			var c condition
			c, ok = p.filter(param.name)
			q.where.group, repeatable = append(q.where.group, c), true
		}
		ok = ok && (repeatable || !slices.ContainsFunc(parameters[:i], func(other parameter) bool { return other.name == param.name }))
		if p.conditions > maxConditions {
			return nil, refusef("it has more than %d conditions", maxConditions)
		}
		if !ok || p.rest != "" {
			return nil, refusef("%.80q is not in the part of the query language that a copy answers", param.name+"="+param.value)
		}
	}
	return q, nil
}

func parseParameters(raw string) (parameters []parameter, err error) {
	if raw == "" {
		return nil, nil
	}
	for pair := range strings.SplitSeq(raw, "&") {
		// Some versions of PostgREST end a parameter at a semicolon.
		name, value, paired := strings.Cut(pair, "=")
		name, nameErr := url.QueryUnescape(name)
		value, valueErr := url.QueryUnescape(value)
		if !paired || nameErr != nil || valueErr != nil || strings.Contains(pair, ";") || !isText(name) || !isText(value) {
			return nil, refusef("%.80q is no well-formed parameter", pair)
		}
		parameters = append(parameters, parameter{name, value})
	}
	return parameters, nil
}

func isText(s string) bool { return utf8.ValidString(s) && !strings.Contains(s, "\x00") }

// parser consumes the value of one parameter after another.
type parser struct {
	rest       string
	conditions int
}

func (p *parser) take(prefix string) (ok bool) {
	p.rest, ok = strings.CutPrefix(p.rest, prefix)
	return ok
}

// until consumes up to the first of the given characters, or to the end.
func (p *parser) until(chars string) string {
	end := strings.IndexAny(p.rest, chars)
	if end < 0 {
		end = len(p.rest)
	}
	taken := p.rest[:end]
	p.rest = p.rest[end:]
	return taken
}

func (p *parser) skipSpace() { p.rest = strings.TrimLeft(p.rest, " \t") }

// comma consumes a comma and the space after it.
func (p *parser) comma() bool {
	if !p.take(",") {
		return false
	}
	p.skipSpace()
	return true
}

func (p *parser) count() (int, bool) {
	n, err := strconv.ParseUint(p.until(""), 10, 30)
	return int(n), err == nil
}

// name consumes the name of a column, bare or in quotes.
func (p *parser) name() (name string, ok bool) {
	if p.take(`"`) {
		name = p.until(`"\`)
		return name, p.take(`"`) && name != "" && name != "*" && len(name) <= maxName && !strings.ContainsFunc(name, isControl)
	}
	name = p.until(".,:()")
	return name, name != "" && len(name) <= maxName && !strings.ContainsFunc(name, func(c rune) bool {
		return c != '_' && !isDigit(c) && (c|0x20 < 'a' || c|0x20 > 'z')
	})
}

func isDigit(c rune) bool   { return '0' <= c && c <= '9' }
func isControl(c rune) bool { return c < ' ' }

func (p *parser) selections() (selected []selection, ok bool) {
	for more := true; more; more = p.comma() {
		s := selection{column: "*"}
		if !p.take("*") {
			s.alias, ok = p.name()
			if s.column = s.alias; ok && p.take(":") {
				s.column, ok = p.name()
			}
			// PostgREST's own SQL gives the row this name.
			if !ok || s.alias == "_postgrest_t" {
				return nil, false
			}
		}
		selected = append(selected, s)
	}
	return selected, true
}

func (p *parser) terms() (order []term, ok bool) {
	for more := true; more; more = p.comma() {
		var t term
		if t.column, ok = p.name(); !ok {
			return nil, false
		}
		t.descending = !p.take(".asc") && p.take(".desc")
		t.nullsFirst = p.take(".nullsfirst") || !p.take(".nullslast") && t.descending
		order = append(order, t)
	}
	return order, len(order) <= maxTerms
}

// filter consumes the value of a parameter that is named after a column or a group.
func (p *parser) filter(name string) (condition, bool) {
	switch name {
	case "and", "or", "not.and", "not.or":
		p.rest = name + p.rest
		return p.member()
	case "columns", "on_conflict":
		return condition{}, false
	}
	left := parser{rest: name}
	column, ok := left.name()
	// PostgREST looks for a reserved word after the last dot before it looks at quotes.
	if !ok || left.rest != "" || strings.Contains(column, ".") {
		return condition{}, false
	}
	return p.test(column, func() (string, bool) { return p.until(""), true })
}

// member consumes a group or a test, as they are written within a group.
func (p *parser) member() (condition, bool) {
	start := p.rest
	c := condition{negated: p.take("not.")}
	switch {
	case p.take("and("):
		c.operator = "and"
	case p.take("or("):
		c.operator = "or"
	default:
		p.rest = start
		column, ok := p.name()
		if !ok || !p.take(".") {
			return c, false
		}
		return p.test(column, p.groupedOperand)
	}
	p.conditions++
	p.skipSpace()
	for more := true; more; more = p.comma() {
		if p.conditions > maxConditions {
			return c, false
		}
		member, ok := p.member()
		if !ok {
			return c, false
		}
		c.group = append(c.group, member)
	}
	return c, p.take(")")
}

func (p *parser) test(column string, operand func() (string, bool)) (condition, bool) {
	p.conditions++
	c := condition{column: column, negated: p.take("not.")}
	if c.operator = p.until("."); !p.take(".") {
		return c, false
	}
	switch c.operator {
	case "eq", "neq", "gt", "gte", "lt", "lte", "like", "ilike", "isdistinct":
		value, ok := operand()
		c.operands = []string{value}
		return c, ok
	case "is":
		c.operands = []string{lowerASCII(p.until(",)"))}
		return c, slices.Contains([]string{"null", "true", "false", "unknown"}, c.operands[0])
	case "in":
		var ok bool
		c.operands, ok = p.list()
		return c, ok
	}
	return c, false
}

func (p *parser) groupedOperand() (string, bool) {
	if strings.HasPrefix(p.rest, "{") { // An array, in which commas do not count.
		return "", false
	}
	return p.element()
}

func (p *parser) list() (elements []string, ok bool) {
	if !p.take("(") {
		return nil, false
	}
	p.skipSpace()
	for more := true; more; more = p.take(",") {
		element, ok := p.element()
		if !ok {
			return nil, false
		}
		elements = append(elements, element)
	}
	if len(elements) == 1 && elements[0] == "" { // In quotes too, that is the empty list.
		elements = nil
	}
	return elements, p.take(")")
}

// element consumes a value that a comma or a parenthesis ends, unless it is in quotes.
func (p *parser) element() (string, bool) {
	if !p.take(`"`) {
		return p.until(",)"), true
	}
	var value strings.Builder
	for value.WriteString(p.until(`"\`)); p.take(`\`) && p.rest != ""; value.WriteString(p.until(`"\`)) {
		value.WriteByte(p.rest[0])
		p.rest = p.rest[1:]
	}
	return value.String(), p.take(`"`)
}

func lowerASCII(s string) string {
	return strings.Map(func(c rune) rune {
		if 'A' <= c && c <= 'Z' {
			return c | 0x20
		}
		return c
	}, s)
}

// restrict narrows the query's rows to those of a Range field.
func (q *query) restrict(field string) error {
	p := parser{rest: field}
	first, ok := (&parser{rest: p.until("-")}).count()
	end := unlimited
	if ok = ok && p.take("-"); ok && p.rest != "" {
		end, ok = p.count()
		end++
	}
	if q.limit != unlimited {
		end = min(end, q.offset+q.limit)
	}
	if q.offset = max(q.offset, first); !ok || end <= q.offset {
		return refusef("Range: %.40s selects no rows of the query", field)
	}
	if end != unlimited {
		q.limit = end - q.offset
	}
	return nil
}

// canonical returns the query as PostgREST puts it in Content-Location.
func (q *query) canonical() string {
	escape := func(s string) string { return strings.ReplaceAll(url.QueryEscape(s), "+", "%20") }
	sorted := slices.Clone(q.parameters)
	slices.SortStableFunc(sorted, func(a, b parameter) int { return strings.Compare(a.name, b.name) })
	var text strings.Builder
	for i, p := range sorted {
		switch {
		case i == 0:
			text.WriteString("?" + escape(p.name) + "=")
		case p.name == sorted[i-1].name:
			text.WriteString(",")
		default:
			text.WriteString("&" + escape(p.name) + "=")
		}
		text.WriteString(escape(p.value))
	}
	return text.String()
}
