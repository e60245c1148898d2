//go:build postgres

package table_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strings"
)

const generatedSchema = `
	create type size as enum ('small', 'medium', 'large', 'extra large');
	create table items (
		id integer primary key, stock smallint, serial bigint, price numeric, weight real, ratio double precision,
		name text, sold boolean, token uuid, size size, day date, seen timestamp, made timestamptz, tags text[], extra jsonb);
	create table shops (
		region varchar(20), "shop no" bigint, name text collate "und-x-icu", price numeric(8, 2), made timestamptz, sold boolean,
		primary key (region, "shop no"));
	create table log (stock smallint, name text, day date);
	grant all on all tables in schema public to anon`

// domain is values that a column may hold, close enough to each other to be confused, and further operands, of
// which many are errors.
type domain struct{ stored, odd []string }

var (
	smallints = domain{
		[]string{"0", "1", "-1", "2", "7", "100", "32767", "-32768"},
		[]string{"32768", "+7", "007", " 7", "7.0", "1e2", "", "x", "-0", "null", "1_0", "0x7"},
	}
	bigints = domain{
		[]string{"0", "-1", "5", "9007199254740992", "9007199254740993", "9223372036854775807", "9223372036854775806", "9223372036854775805", "-9223372036854775808"},
		[]string{"9223372036854775808", "+09223372036854775807", "5.5", "9007199254740994"},
	}
	numerics = domain{
		[]string{
			"0", "0.00", "1.5", "1.50", "-1.5", "0.1", "0.10000000000000000001", "0.09999999999999999999", "-0.10000000000000000001", "-0.1", "10",
			"123456789012345678901234567890", "123456789012345678901234567891", "9.99999999999999999999", "NaN", "Infinity", "-Infinity",
		},
		[]string{"1.500", "01.5", "+1.5", ".1", "10.", "1e1", "-0", "-0.0", "nan", "inf", "1,5", ".", "-", "1.5.0"},
	}
	prices = domain{[]string{"0", "1.5", "19.99", "20", "-3.25", "999999.99"}, []string{"19.990", "19.989", "19.994", "1000000"}}
	floats = domain{
		[]string{"0", "-0", "0.1", "0.3", "0.30000000000000004", "-2.5", "1e30", "1e-30", "16777217", "16777216", "NaN", "Infinity", "-Infinity"},
		[]string{"1e39", "1e-50", "1e-40", "1e400", "1e-400", "1E30", ".1", "0.10000000149011612", "0x10", "1e", "+0.3", "infinity"},
	}
	texts = domain{
		[]string{
			"", "a", "A", "b", "B", "ab", "a b", " a", "a,b", "a.b", "(a)", `a"b`, `a\b`, "50%", "a_b", "a*", "null", "é", "É", "e\u0301", "日本語", "😀",
			"line\nbreak", "tab\t", "the same start 1", "the same start 2", "the same", "{x}", "a&b=c+d;", "<i>",
		},
		[]string{"the same start", "zz", "NULL", "the sam", "İ"},
	}
	patterns = []string{
		"*", "", "a*", "*b", "A*", "*a*b*", "_", "__", "___", "a_b", `a\_b`, `*\%`, "50%", `a\\b`, `a\`, `a\*`, "É", "*é*", "_本_", "THE*2", "*_*_", "%\n%", "**a", "*S_ME*",
	}
	booleans = domain{[]string{"true", "false"}, []string{"True", "t", "F", "1", "yes", "2", "tru", ""}}
	uuids    = domain{
		[]string{
			"00000000-0000-0000-0000-000000000000", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a12",
			"ffffffff-ffff-ffff-ffff-ffffffffffff", "ffffffff-ffff-fffe-ffff-ffffffffffff", "9fffffff-0000-4000-8000-000000000000",
		},
		[]string{"A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11", "a0eebc999c0b4ef8bb6d6bb9bd380a11", "a0eebc99", "g0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"},
	}
	sizes = domain{[]string{"small", "medium", "large", "extra large"}, []string{"Small", "huge"}}
	dates = domain{
		[]string{"2024-02-29", "2024-03-01", "1969-12-31", "0001-01-01", "9999-12-31", "infinity", "-infinity"},
		[]string{"2023-02-29", "2024-3-1", "2024-03-01T12:00:00", "0000-01-01", "2024-13-01", "2024-00-10", "2024-03-00", "epoch"},
	}
	moments = domain{
		[]string{
			"2024-03-01T00:00:00+00:00", "2024-03-01T11:00:00+11:00", "2024-02-29T23:59:59.999999Z", "2024-03-01T00:00:00.5Z", "2024-07-01T12:00:00-03:30",
			"2024-04-06T15:00:00Z", "2024-04-06T14:45:00Z", "1850-06-01T12:00:00Z", "1969-12-31T23:59:59.25Z", "infinity", "-infinity",
		},
		[]string{
			"2024-03-01", "2024-03-01T00:00:00", "2024-03-01 00:00Z", "2024-03-01 05:00:00+05", "2024-03-01T00:00:00.500Z", "2024-02-29T23:59:59.9999995Z",
			"2024-02-29T24:00:00Z", "2024-02-29T23:59:60Z", "2024-03-01T00:00:00+16:00", "2024-03-01T00:00:00 00:00", "2024-03-01T00:00:00+0530", "2024-03-01T00:00:00.Z",
		},
	}
	arrays  = domain{stored: []string{"{}", "{a}", `{a,"b, c",NULL}`}}
	objects = domain{stored: []string{"null", `{"a": [1, {"b": "}"}]}`, "1.50", `"text"`}}
)

type generatedColumn struct {
	name string
	domain
}

type generatedTable struct {
	path    string
	key     []string
	columns []generatedColumn
	// slots is how many rows there can be. key gives each its values.
	slots int
	keyOf func(slot int) []string
}

var generatedTables = []generatedTable{
	{
		path: "/items", key: []string{"id"}, slots: 160, keyOf: func(slot int) []string { return []string{fmt.Sprint(slot * 7)} },
		columns: []generatedColumn{
			{"stock", smallints}, {"serial", bigints}, {"price", numerics}, {"weight", floats}, {"ratio", floats}, {"name", texts}, {"sold", booleans},
			{"token", uuids}, {"size", sizes}, {"day", dates}, {"seen", moments}, {"made", moments}, {"tags", arrays}, {"extra", objects},
		},
	},
	{
		path: "/shops", key: []string{"region", `"shop no"`}, slots: 120,
		keyOf: func(slot int) []string {
			return []string{texts.stored[slot%len(texts.stored)], fmt.Sprint(slot / len(texts.stored))}
		},
		columns: []generatedColumn{{"name", texts}, {"price", prices}, {"made", moments}, {"sold", booleans}},
	},
	{path: "/log", slots: 12, columns: []generatedColumn{{"stock", smallints}, {"name", texts}, {"day", dates}}},
}

// generator makes requests for one table.
type generator struct {
	*rand.Rand
	*generatedTable
}

func pick[T any](g generator, choices ...T) T { return choices[g.IntN(len(choices))] }

func (g generator) oneIn(n int) bool { return g.IntN(n) == 0 }

// column picks any column, those of the key too.
func (g generator) column() generatedColumn {
	if len(g.key) == 0 || !g.oneIn(5) {
		return pick(g, g.columns...)
	}
	i := g.IntN(len(g.key))
	return generatedColumn{g.key[i], domain{stored: []string{g.keyOf(g.IntN(g.slots))[i], g.keyOf(g.IntN(g.slots))[i]}, odd: []string{"40000"}}}
}

// typedColumn seldom picks a column that a copy can only select.
func (g generator) typedColumn() generatedColumn {
	for {
		if c := g.column(); c.name != "tags" && c.name != "extra" || g.oneIn(8) {
			return c
		}
	}
}

func (g generator) operand(d domain) string {
	if len(d.odd) > 0 && g.oneIn(8) {
		return pick(g, d.odd...)
	}
	return pick(g, d.stored...)
}

func (g generator) element(text string) string {
	if strings.ContainsAny(text, `,()"{`) || strings.HasPrefix(text, " ") || g.oneIn(4) {
		return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(text) + `"`
	}
	return text
}

func (g generator) test(grouped bool) (name, test string) {
	c := g.typedColumn()
	operator, operand := pick(g, "eq", "eq", "neq", "lt", "lte", "gt", "gte", "isdistinct", "in", "in", "is"), g.operand(c.domain)
	if c.name == "name" && g.oneIn(2) || g.oneIn(100) {
		operator, operand = pick(g, "like", "like", "like", "ilike", "ilike", "ilike", "match"), pick(g, patterns...)
	}
	switch {
	case operator == "is" && (c.name == "sold" || g.oneIn(20)):
		operand = pick(g, "null", "true", "false", "unknown")
	case operator == "is":
		operand = "null"
	case operator == "in":
		list := make([]string, g.IntN(5))
		for i := range list {
			list[i] = g.element(g.operand(c.domain))
		}
		operand = "(" + strings.Join(list, ",") + ")"
	case grouped:
		operand = g.element(operand)
	}
	return c.name, pick(g, "", "", "not.") + operator + "." + operand
}

func (g generator) group(depth int) (name, list string) {
	members := make([]string, 1+g.IntN(3))
	for i := range members {
		if depth > 0 && g.oneIn(4) {
			name, list := g.group(depth - 1)
			members[i] = name + list
		} else {
			name, test := g.test(true)
			members[i] = name + "." + test
		}
	}
	return pick(g, "", "", "not.") + pick(g, "and", "or", "or"), "(" + strings.Join(members, ",") + ")"
}

func (g generator) selection() string {
	var items []string
	for i := range 1 + g.IntN(3) {
		items = append(items, pick(g, "", fmt.Sprintf("as%d:", i), fmt.Sprintf(`"as %d":`, i))+g.column().name)
	}
	if g.oneIn(20) {
		items = append(items, pick(g, "*", "missing"))
	}
	return strings.Join(items, ",")
}

// call is a request, to be sent to an edge or to the origin.
type call struct {
	method, path string
	query        url.Values
	header       http.Header
	body         string
}

func (c call) target() string { return strings.TrimSuffix(c.path+"?"+c.query.Encode(), "?") }

func (c call) String() string {
	target, _ := url.QueryUnescape(c.target())
	return fmt.Sprintf("%s %q %v %s", c.method, target, c.header, c.body)
}

func (g generator) newCall(method string) call {
	return call{method: method, path: g.path, query: url.Values{}, header: http.Header{}}
}

func (g generator) read() call {
	c := g.newCall(http.MethodGet)
	for range g.IntN(3) {
		if g.oneIn(4) {
			c.query.Add(g.group(2))
		} else {
			c.query.Add(g.test(false))
		}
	}
	if g.oneIn(2) {
		c.query.Set("select", g.selection())
	}
	var order []string
	for range g.IntN(3) {
		order = append(order, g.typedColumn().name+pick(g, "", ".asc", ".desc")+pick(g, "", "", ".nullsfirst", ".nullslast"))
	}
	// The key of shops has text, whose order the rule does not declare.
	total := g.oneIn(8) != (g.path == "/items")
	for i := 0; i < len(g.key) && total; i++ {
		order = append(order, g.key[i]+pick(g, "", ".desc"))
	}
	if len(order) > 0 {
		c.query.Set("order", strings.Join(order, ","))
	}
	if total || g.oneIn(2) {
		g.addPaging(&c)
	}
	return c
}

func (g generator) addPaging(c *call) {
	if g.oneIn(2) {
		c.query.Set("limit", fmt.Sprint(pick(g, 0, 1, 2, 5, 10, 10, 20, 20, 40, 1000)))
	}
	if g.oneIn(4) {
		c.query.Set("offset", fmt.Sprint(pick(g, 0, 1, 1, 3, 3, 10, 70, 500)))
	}
	if first := g.IntN(6); g.oneIn(6) {
		c.header.Set("Range", fmt.Sprint(first, "-", pick(g, "", fmt.Sprint(first+g.IntN(20)-1))))
	} else if g.oneIn(30) {
		c.method = http.MethodHead
	}
	if g.oneIn(3) {
		c.header.Set("Prefer", "count=exact")
	}
	if g.oneIn(25) {
		c.header.Set("Accept", singularJSON)
	}
}

// row returns the JSON of the given slot's key, unless that is negative, and of a value for each column.
func (g generator) row(slot int, columns []generatedColumn) string {
	row := map[string]json.RawMessage{}
	for _, c := range columns {
		switch value := pick(g, c.stored...); {
		case g.oneIn(8):
			row[c.name] = []byte("null")
		case c.name == "extra":
			row[c.name] = []byte(value)
		default:
			row[c.name], _ = json.Marshal(value)
		}
	}
	for i := 0; i < len(g.key) && slot >= 0; i++ {
		row[strings.Trim(g.key[i], `"`)], _ = json.Marshal(g.keyOf(slot)[i])
	}
	text, _ := json.Marshal(row)
	return string(text)
}

func (g generator) atSlot(method string, slot int) call {
	c := g.newCall(method)
	for i, name := range g.key {
		c.query.Set(name, "eq."+g.keyOf(slot)[i])
	}
	return c
}

// write changes the row of a slot, and perhaps that of another.
func (g generator) write(slot, other int) call {
	c := g.atSlot(pick(g, http.MethodPatch, http.MethodPatch, http.MethodPut, http.MethodPost, http.MethodPost, http.MethodDelete), slot)
	var prefer []string
	switch {
	case c.method == http.MethodPatch && g.oneIn(6):
		c.body = g.row(pick(g, slot, other), nil)
	case c.method == http.MethodPatch:
		c.body = g.row(-1, []generatedColumn{pick(g, g.columns...)})
	case c.method == http.MethodPut:
		c.body = g.row(slot, g.columns)
	case c.method == http.MethodPost && g.oneIn(3):
		c.query, c.body = url.Values{}, g.row(slot, g.columns)
	case c.method == http.MethodPost:
		c.query, c.body = url.Values{}, "["+g.row(min(slot, other), g.columns)+","+g.row(max(slot, other), g.columns)+"]"
		if prefer = append(prefer, "resolution=merge-duplicates"); g.oneIn(2) {
			c.query.Set("on_conflict", strings.Join(g.key, ","))
		}
	}
	if returning := pick(g, "", "return=minimal", "return=representation", "return=representation"); returning != "" {
		prefer = append(prefer, returning)
	}
	if len(prefer) > 0 {
		c.header.Set("Prefer", strings.Join(prefer, ", "))
	}
	if g.oneIn(3) {
		c.query.Set("select", g.selection())
	}
	return c
}
