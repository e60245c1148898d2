//go:build postgres

package table_test

import (
	"cmp"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/lib/pq"
)

// sqlOrigin speaks PostgREST's dialect by turning each request into one SQL statement. It shares no code with the
// package under test, and leaves every value to PostgreSQL to read, compare and write.
type sqlOrigin struct {
	// roles go by bearer token, and "" is the anonymous one.
	roles  map[string]*sql.DB
	schema string
	rowCap int
}

const singularJSON = "application/vnd.pgrst.object+json"

func (o *sqlOrigin) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	db := o.roles[strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")]
	serve := o.write
	switch {
	case db == nil:
		w.WriteHeader(http.StatusUnauthorized)
		return
	case r.URL.Path == "/":
		serve = o.describe
	case r.Method == http.MethodGet || r.Method == http.MethodHead:
		serve = o.read
	}
	w.Header().Set("Vary", "Accept, Prefer, Range")
	if err := serve(db, w, r); err != nil {
		status := http.StatusBadRequest
		if failure, ok := errors.AsType[*pq.Error](err); ok && failure.Code == "42501" {
			status = http.StatusUnauthorized
		}
		http.Error(w, err.Error(), status)
	}
}

func (o *sqlOrigin) describe(db *sql.DB, w http.ResponseWriter, _ *http.Request) error {
	var document []byte
	err := db.QueryRow(`
		select json_build_object('definitions', json_object_agg(relname, json_build_object('properties', (
			select json_object_agg(attname, json_build_object(
				'format', case format when 'smallint' then 'int32' when 'integer' then 'int32' when 'bigint' then 'int64' else format end,
				'enum', (select json_agg(enumlabel order by enumsortorder) from pg_enum where enumtypid = base),
				'description', (select '<pk/>' from pg_index where indrelid = attrelid and indisprimary and attnum = any(indkey))
			) order by attname)
			from pg_attribute join pg_type t on t.oid = atttypid,
				coalesce(nullif(typbasetype, 0), atttypid) base, format_type(base, null) format
			where attrelid = c.oid and attnum > 0 and not attisdropped))))
		from pg_class c where relnamespace = $1::regnamespace and relkind in ('r', 'v', 'm', 'p')`, o.schema).Scan(&document)
	if err == nil {
		_, err = w.Write(document)
	}
	return err
}

// statement is a request's query as pieces of SQL over the alias t.
type statement struct {
	table, selected, where, order string
	parameters                    url.Values
	arguments                     []any
}

func (o *sqlOrigin) translate(r *http.Request) (*statement, error) {
	s := &statement{table: o.schema + "." + pq.QuoteIdentifier(r.URL.Path[1:]), where: "true", parameters: r.URL.Query()}
	var selected, order []string
	for _, item := range split(cmp.Or(s.parameters.Get("select"), "*")) {
		alias, name, aliased := strings.Cut(item, ":")
		switch {
		case item == "*":
			selected = append(selected, "t.*")
		case aliased:
			selected = append(selected, columnSQL(name)+" as "+pq.QuoteIdentifier(unquote(alias)))
		default:
			selected = append(selected, columnSQL(item))
		}
	}
	for _, item := range split(s.parameters.Get("order")) {
		name, modifiers, _ := strings.Cut(item, ".")
		order = append(order, columnSQL(name)+" "+strings.NewReplacer(".", " ", "nulls", "nulls ").Replace(modifiers))
	}
	if s.selected = strings.Join(selected, ","); len(order) > 0 {
		s.order = " order by " + strings.Join(order, ",")
	}
	for _, name := range slices.Sorted(maps.Keys(s.parameters)) {
		if slices.Contains([]string{"select", "order", "limit", "offset", "on_conflict", "columns"}, name) {
			continue
		}
		for _, value := range s.parameters[name] {
			var condition string
			var err error
			if groupPattern.MatchString(name + value) {
				condition, err = s.member(name + value)
			} else {
				condition, err = s.test(name, value, false)
			}
			if err != nil {
				return nil, err
			}
			s.where += " and " + condition
		}
	}
	return s, nil
}

var (
	groupPattern = regexp.MustCompile(`(?s)^(not\.)?(and|or)\((.*)\)$`)
	testPattern  = regexp.MustCompile(`(?s)^(not\.)?(\w+)\.(.*)$`)
	escaped      = regexp.MustCompile(`(?s)\\(.)`)
	operators    = map[string]string{
		"eq": "=", "neq": "<>", "lt": "<", "lte": "<=", "gt": ">", "gte": ">=", "like": "like", "ilike": "ilike",
		"isdistinct": "is distinct from", "match": "~", "cs": "@>",
	}
)

func (s *statement) member(text string) (string, error) {
	group := groupPattern.FindStringSubmatch(text)
	if group == nil {
		name, test, _ := strings.Cut(text, ".")
		return s.test(name, test, true)
	}
	var members []string
	for _, part := range split(group[3]) {
		member, err := s.member(part)
		if err != nil {
			return "", err
		}
		members = append(members, member)
	}
	return strings.TrimSuffix(group[1], ".") + " (" + strings.Join(members, " "+group[2]+" ") + ")", nil
}

func (s *statement) test(name, text string, grouped bool) (string, error) {
	test := testPattern.FindStringSubmatch(text)
	if test == nil {
		return "", fmt.Errorf("no test: %q", text)
	}
	left, operator, operand := strings.TrimSuffix(test[1], ".")+" "+columnSQL(name), test[2], test[3]
	if grouped {
		operand = unquote(operand)
	}
	switch {
	case operator == "is" && slices.Contains([]string{"null", "true", "false", "unknown"}, operand):
		return left + " is " + operand, nil
	case operator == "in" && len(operand) >= 2:
		list := pq.StringArray{}
		for _, element := range split(operand[1 : len(operand)-1]) {
			list = append(list, unquote(element))
		}
		if len(list) == 1 && list[0] == "" {
			list = list[:0]
		}
		return left + " = any(" + s.bind(list) + ")", nil
	case operators[operator] == "":
		return "", fmt.Errorf("no operator: %q", text)
	case strings.HasSuffix(operator, "like"):
		operand = strings.ReplaceAll(operand, "*", "%")
	}
	return left + " " + operators[operator] + " " + s.bind(operand), nil
}

func (s *statement) bind(argument any) string {
	s.arguments = append(s.arguments, argument)
	return fmt.Sprint("$", len(s.arguments))
}

func columnSQL(name string) string { return "t." + pq.QuoteIdentifier(unquote(name)) }

func unquote(text string) string {
	if len(text) < 2 || text[0] != '"' {
		return text
	}
	return escaped.ReplaceAllString(text[1:len(text)-1], "$1")
}

// split cuts a list at the commas outside quotes and parentheses.
func split(list string) (items []string) {
	if list == "" {
		return nil
	}
	start, depth, quoted := 0, 0, false
	for i := 0; i < len(list); i++ {
		switch c := list[i]; {
		case quoted && c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == '(':
			depth++
		case c == ')':
			depth--
		case c == ',' && depth == 0:
			items, start = append(items, list[start:i]), i+1
		}
	}
	return append(items, list[start:])
}

func (o *sqlOrigin) read(db *sql.DB, w http.ResponseWriter, r *http.Request) error {
	s, err := o.translate(r)
	if err != nil {
		return err
	}
	first, _ := strconv.Atoi(s.parameters.Get("offset"))
	last := math.MaxInt32
	if limit, err := strconv.Atoi(s.parameters.Get("limit")); err == nil {
		last = first + limit - 1
	}
	from, to := 0, math.MaxInt32
	_, _ = fmt.Sscanf(r.Header.Get("Range"), "%d-%d", &from, &to)
	if last != -1 {
		if first, last = max(first, from), min(last, to); first > last {
			w.WriteHeader(http.StatusRequestedRangeNotSatisfiable)
			return nil
		}
	}
	counted, countSQL := r.Header.Get("Prefer") == "count=exact", "0"
	if counted {
		countSQL = fmt.Sprintf("(select count(*) from %s t where %s)", s.table, s.where)
	}
	var total, count int
	var body string
	err = db.QueryRow(fmt.Sprintf("select %s, count(*), %s from (select %s from %s t where %s%s limit %d offset %d) page",
		countSQL, bodySQL(r), s.selected, s.table, s.where, s.order, min(last-first+1, cmp.Or(o.rowCap, math.MaxInt32)), first,
	), s.arguments...).Scan(&total, &count, &body)
	if err != nil {
		return err
	}
	status, span, outOf := http.StatusOK, "*", "*"
	if count > 0 {
		span = fmt.Sprint(first, "-", first+count-1)
	}
	if counted {
		outOf = strconv.Itoa(total)
		w.Header().Set("Preference-Applied", "count=exact")
	}
	switch {
	case r.Header.Get("Accept") == singularJSON && count != 1:
		status = http.StatusNotAcceptable
	case counted && first > total:
		status = http.StatusRequestedRangeNotSatisfiable
	case count < total:
		status = http.StatusPartialContent
	}
	w.Header().Set("Content-Range", span+"/"+outOf)
	return sendRows(w, r, status, body)
}

func bodySQL(r *http.Request) string {
	if r.Header.Get("Accept") == singularJSON {
		return "coalesce(json_agg(page)->0, 'null')"
	}
	return "coalesce(json_agg(page), '[]')"
}

func sendRows(w http.ResponseWriter, r *http.Request, status int, body string) error {
	w.Header().Set("Content-Type", "application/json; charset=utf-8")
	if r.Header.Get("Accept") == singularJSON {
		w.Header().Set("Content-Type", singularJSON+"; charset=utf-8")
	}
	w.WriteHeader(status)
	if r.Method != http.MethodHead {
		_, _ = io.WriteString(w, body)
	}
	return nil
}

func (o *sqlOrigin) write(db *sql.DB, w http.ResponseWriter, r *http.Request) error {
	s, err := o.translate(r)
	if err != nil {
		return err
	}
	mutation, status := fmt.Sprintf("delete from %s t where %s", s.table, s.where), http.StatusOK
	if r.Method != http.MethodDelete {
		if mutation, err = s.assignment(r); err != nil {
			return err
		}
	}
	prefer := r.Header.Get("Prefer")
	returning, selected, wantsRows := "1", "1", strings.Contains(prefer, "return=representation")
	if wantsRows {
		returning, selected = "t.*", s.selected
	}
	var body string
	err = db.QueryRow(fmt.Sprintf("with written as (%s returning %s) select %s from (select %s from written t) page",
		mutation, returning, bodySQL(r), selected), s.arguments...).Scan(&body)
	if err != nil {
		return err
	}
	if prefer != "" {
		w.Header().Set("Preference-Applied", prefer)
	}
	if r.Method == http.MethodPost {
		status = http.StatusCreated
	} else if !wantsRows {
		status = http.StatusNoContent
	}
	if !wantsRows {
		w.WriteHeader(status)
		return nil
	}
	return sendRows(w, r, status, body)
}

// assignment returns the insert, upsert or update that a body asks for.
func (s *statement) assignment(r *http.Request) (string, error) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return "", err
	}
	array := "[" + strings.TrimSuffix(strings.TrimPrefix(string(body), "["), "]") + "]"
	var rows []map[string]json.RawMessage
	if err := json.Unmarshal([]byte(array), &rows); err != nil || len(rows) == 0 {
		return "", fmt.Errorf("no rows in %q", body)
	}
	var names, updates []string
	for _, name := range slices.Sorted(maps.Keys(rows[0])) {
		name = pq.QuoteIdentifier(name)
		names, updates = append(names, name), append(updates, name+" = excluded."+name)
	}
	given := fmt.Sprintf("json_populate_recordset(null::%s, %s)", s.table, s.bind(array))
	if r.Method == http.MethodPatch {
		return fmt.Sprintf("update %s t set %s from %s excluded where %s", s.table, strings.Join(updates, ","), given, s.where), nil
	}
	insert := fmt.Sprintf("insert into %s as t (%s) select %[2]s from %s", s.table, strings.Join(names, ","), given)
	conflict := "on constraint " + r.URL.Path[1:] + "_pkey"
	if s.parameters.Has("on_conflict") {
		conflict = "(" + s.parameters.Get("on_conflict") + ")"
	}
	if r.Method == http.MethodPut {
		insert += " t where " + s.where
	}
	if r.Method == http.MethodPut || strings.Contains(r.Header.Get("Prefer"), "resolution=merge-duplicates") {
		insert += " on conflict " + conflict + " do update set " + strings.Join(updates, ",")
	}
	return insert, nil
}
