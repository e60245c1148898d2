package table

import "fmt"

// A refusal says why a request is left to the origin. It completes "passed on, because …".
type refusal string

func (r refusal) Error() string { return string(r) }

func refusef(format string, args ...any) error { return refusal(fmt.Sprintf(format, args...)) }

const (
	errCredentials refusal = "it has credentials or cookies that the rule does not list in public_credentials"
	errNoTable     refusal = "its path names no table"
	errTie         refusal = "the page begins or ends among rows that the order does not tell apart (add the key to order)"
	errPastEnd     refusal = "the range begins past the last row"
	errNotSingular refusal = "it asks for one object, and there is not exactly one row"
	errOutgrown    refusal = "the answer has more rows than the origin is known to send at once"
	errTooLarge    refusal = "the table is larger than table_max_size, or than an eighth of memory"
	errNoMemory    refusal = "there was no room for the table in memory"
	errOvertaken   refusal = "a write or a purge overtook the table's load"
	errNotRows     refusal = "the origin's rows are not JSON objects of the columns that it describes"
)
