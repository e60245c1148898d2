package table

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"encoding/hex"
	"math"
	"slices"
	"strconv"
	"strings"
)

// kind is a column's type, as far as a copy knows it. The numbers are stored.
type kind uint8

const (
	kindOpaque kind = iota // can be selected, and no more; in JSON, not even NULL can be told from null
	kindArray              // can also be tested for NULL
	kindBoolean
	kindSmallint
	kindShortOrInteger // newer versions of PostgREST describe both alike
	kindInteger
	kindBigint
	kindNumeric
	kindReal
	kindDouble
	kindText
	kindUUID
	kindEnum
	kindDate
	kindTimestamp
	kindTimestampTZ
)

// kinds go by the format in the API's description.
var kinds = map[string]kind{
	"boolean": kindBoolean, "smallint": kindSmallint, "int32": kindShortOrInteger, "integer": kindInteger,
	"bigint": kindBigint, "int64": kindBigint, "numeric": kindNumeric, "real": kindReal, "double precision": kindDouble,
	"text": kindText, "character varying": kindText, "uuid": kindUUID, "date": kindDate,
	"timestamp without time zone": kindTimestamp, "timestamp with time zone": kindTimestampTZ,
}

func (k kind) comparable() bool { return k > kindArray }

// A rank puts a value in order with one comparison of integers. A lesser value never has a greater rank, and where
// two ranks are equal, kind.coarse tells whether the texts must decide.
type rank uint64

const (
	nullRank rank = math.MaxUint64
	topRank       = nullRank - 1
)

// value is a cell or an operand. Its text has neither quotes nor escapes.
type value struct {
	rank rank
	text []byte
}

func (k kind) coarse(r rank) bool {
	return r != nullRank && (k == kindText || k == kindUUID || k == kindNumeric || k == kindBigint && r == topRank)
}

// compareTexts orders two values of one coarse rank.
func (k kind) compareTexts(a, b []byte) int {
	if k == kindText || k == kindUUID {
		return bytes.Compare(a, b)
	}
	return compareDecimals(a, b)
}

// cellRank ranks a cell that is not null. It fails unless the cell is written as PostgreSQL writes its kind, which
// is how a domain with a representation of its own shows.
func (c *column) cellRank(cell []byte) (rank, bool) {
	quoted := cell[0] == '"'
	text := plain(cell)
	switch c.kind {
	case kindOpaque:
		return 0, true
	case kindArray:
		return 0, cell[0] == '['
	case kindText:
		return prefixRank(text), quoted
	case kindBoolean, kindSmallint, kindShortOrInteger, kindInteger, kindBigint:
		if quoted {
			return 0, false
		}
	case kindNumeric, kindReal, kindDouble:
		if _, special := specialNumbers[string(text)]; quoted != special {
			return 0, false
		}
	case kindUUID:
		if !quoted || bytes.ContainsAny(text, "ABCDEF") {
			return 0, false
		}
	case kindEnum:
	case kindDate, kindTimestamp, kindTimestampTZ:
		if !quoted || bytes.ContainsAny(text, "Z ") {
			return 0, false
		}
	}
	return c.rankOf(string(text))
}

// operand reads a filter's value as PostgreSQL would for the column. It fails if PostgreSQL might read it
// otherwise, or reject it.
func (c *column) operand(text string) (value, bool) {
	if c.kind == kindUUID || c.kind == kindBoolean {
		text = lowerASCII(text)
	}
	r, ok := c.rankOf(text)
	return value{r, []byte(text)}, ok
}

func (c *column) rankOf(text string) (rank, bool) {
	switch c.kind {
	case kindBoolean:
		i := slices.Index([]string{"false", "true", "f", "t", "0", "1"}, text)
		return rank(i % 2), i >= 0
	case kindSmallint:
		return integerRank(text, 16)
	case kindShortOrInteger, kindInteger:
		return integerRank(text, 32)
	case kindBigint:
		return integerRank(text, 64)
	case kindNumeric:
		// The nearest float keeps the order. Digits beyond it are left to compareDecimals.
		r, ok := floatRank(text, 64)
		return r, ok && !strings.ContainsAny(text, "eE") && len(text) < 1000
	case kindReal:
		return floatRank(text, 32)
	case kindDouble:
		return floatRank(text, 64)
	case kindText:
		return prefixRank([]byte(text)), true
	case kindUUID:
		return uuidRank(text)
	case kindEnum:
		i := slices.Index(c.labels, text)
		return rank(i), i >= 0
	case kindDate, kindTimestamp, kindTimestampTZ:
		return momentRank(text, c.kind)
	}
	return 0, false
}

func signedRank(n int64) rank { return min(rank(n)^1<<63, topRank) }

func integerRank(text string, bits int) (rank, bool) {
	n, err := strconv.ParseInt(text, 10, bits)
	return signedRank(n), err == nil
}

func fitsSmallint(r rank) bool {
	return signedRank(math.MinInt16) <= r && r <= signedRank(math.MaxInt16)
}

// specialNumbers are in PostgreSQL's order, in which NaN is the greatest number and equals itself.
var specialNumbers = map[string]rank{"-Infinity": 0, "Infinity": topRank - 1, "NaN": topRank}

func floatRank(text string, bits int) (rank, bool) {
	if r, special := specialNumbers[text]; special {
		return r, true
	}
	f, err := strconv.ParseFloat(text, bits)
	digits, _, _ := strings.Cut(lowerASCII(text), "e")
	underflow := f == 0 && strings.ContainsAny(digits, "123456789")
	if err != nil || underflow || strings.Trim(text, "0123456789+-.eE") != "" || strings.ContainsAny(text, "xX_") {
		return 0, false
	}
	if f < 0 {
		return rank(^math.Float64bits(f)), true
	}
	return rank(math.Float64bits(f) | 1<<63), true // That makes -0 equal 0.
}

// compareDecimals orders two numbers of one rank, and so of one sign.
func compareDecimals(a, b []byte) int {
	split := func(n []byte) (whole, fraction []byte) {
		whole, fraction, _ = bytes.Cut(bytes.TrimLeft(n, "+-0"), []byte("."))
		return whole, bytes.TrimRight(fraction, "0")
	}
	if bytes.Equal(a, b) {
		return 0
	}
	wholeA, fractionA := split(a)
	wholeB, fractionB := split(b)
	order := cmp.Or(cmp.Compare(len(wholeA), len(wholeB)), bytes.Compare(wholeA, wholeB), bytes.Compare(fractionA, fractionB))
	if a[0] == '-' {
		return -order
	}
	return order
}

func prefixRank(text []byte) rank {
	var prefix [8]byte
	copy(prefix[:], text)
	return min(rank(binary.BigEndian.Uint64(prefix[:])), topRank)
}

func uuidRank(text string) (rank, bool) {
	if len(text) != 36 || text[8] != '-' || text[13] != '-' || text[18] != '-' || text[23] != '-' {
		return 0, false
	}
	id, err := hex.DecodeString(strings.ReplaceAll(text, "-", ""))
	return prefixRank(id), err == nil && len(id) == 16
}
