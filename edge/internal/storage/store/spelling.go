package store

import (
	"path"
	"slices"
	"strconv"
	"strings"
)

// A name keeps the spelling that the client used, since an origin may tell spellings apart: some redirect from one
// to another. Purges do not. They go by the normal spelling, which this file defines.

// Normal returns the spelling that a name shares with all others of its URL (RFC 3986 §6.2). It allocates only if
// that is not the name itself.
func Normal(name string) string {
	name = strings.TrimRight(normalPrefix(name), "?")
	slash := strings.IndexByte(name, '/')
	target, _, _ := strings.Cut(name, "?")
	if slash < 0 || slash > len(target) || !hasDotSegment(target[slash:]) {
		return name
	}
	resolved := path.Clean(target[slash:])
	if last := target[strings.LastIndexByte(target, '/')+1:]; resolved != "/" && (last == "" || last == "." || last == "..") {
		resolved += "/"
	}
	return name[:slash] + resolved + name[len(target):]
}

func normalID(name string) uint64 { return nameID(Normal(name)) }

func hasDotSegment(p string) bool {
	return strings.Contains(p, "/./") || strings.Contains(p, "/../") || strings.HasSuffix(p, "/.") || strings.HasSuffix(p, "/..")
}

// normalPrefix is as much of Normal as holds whatever may follow.
func normalPrefix(prefix string) string {
	slash := strings.IndexByte(prefix, '/')
	if slash < 0 {
		return prefix
	}
	host, target := normalHost(prefix[:slash]), normalEscapes(prefix[slash:])
	if host == prefix[:slash] && target == prefix[slash:] {
		return prefix
	}
	return host + target
}

// normalHost drops the root's dot, and the default port of either scheme, since a name has no scheme.
func normalHost(host string) string {
	bare, port := host, ""
	if colon := strings.LastIndexByte(host, ':'); colon > strings.LastIndexByte(host, ']') {
		bare, port = host[:colon], strings.TrimLeft(host[colon+1:], "0")
	}
	if bare = strings.TrimSuffix(bare, "."); port == "" || port == "80" || port == "443" {
		return bare
	}
	if len(bare)+1+len(port) == len(host) {
		return host
	}
	return bare + ":" + port
}

// normalEscapes escapes, in upper case, just what is not printable ASCII or would otherwise be a delimiter.
func normalEscapes(target string) string {
	const hex = "0123456789ABCDEF"
	var respelt []byte // nil while it equals the target so far
	delimiters := "%#/?"
	for i := 0; i < len(target); {
		c, escaped, width := target[i], false, 1
		if c == '%' && i+2 < len(target) {
			if n, err := strconv.ParseUint(target[i+1:i+3], 16, 8); err == nil {
				c, escaped, width = byte(n), true, 3
			}
		}
		inQuery := delimiters == queryDelimiters
		spelling := append(make([]byte, 0, 3), c)
		switch {
		case c == '?' && !escaped:
			delimiters = queryDelimiters
		case c == ' ' && inQuery:
			spelling[0] = '+'
		case c <= ' ', c > '~', c == '%', escaped && strings.IndexByte(delimiters, c) >= 0:
			spelling = append(spelling[:0], '%', hex[c>>4], hex[c&15])
		}
		if respelt == nil && string(spelling) != target[i:i+width] {
			respelt = append(make([]byte, 0, len(target)+16), target[:i]...)
		}
		if respelt != nil {
			respelt = append(respelt, spelling...)
		}
		i += width
	}
	if respelt == nil {
		return target
	}
	return string(respelt)
}

const queryDelimiters = "%#&=+"

// spellings leads from the ID of a normal name to those of its other spellings. It has all that its stripe
// holds in either tier, and some that have left since it was last pruned.
type spellings struct {
	others      map[uint64][]uint64
	count, kept int64
}

// spellingCharge is about what one takes of the table.
const spellingCharge = 72

// note is called before a name enters the store. held reports whether any copy of an ID is there.
func (t *spellings) note(name string, id uint64, held func(uint64) bool) {
	normal := Normal(name)
	if normal == name || held(id) && slices.Contains(t.others[nameID(normal)], id) {
		return
	}
	const slack = 64
	if t.count > t.kept+t.kept/4+slack {
		t.prune(held)
	}
	t.add(nameID(normal), id)
}

func (t *spellings) add(normal, id uint64) {
	if t.others == nil {
		t.others = map[uint64][]uint64{}
	}
	t.others[normal] = append(t.others[normal], id)
	t.count++
}

func (t *spellings) prune(held func(uint64) bool) {
	pruned := spellings{others: map[uint64][]uint64{}}
	for key, ids := range t.others {
		slices.Sort(ids)
		if ids = slices.DeleteFunc(slices.Compact(ids), func(id uint64) bool { return !held(id) }); len(ids) > 0 {
			pruned.others[key] = slices.Clone(ids)
			pruned.count += int64(len(ids))
		}
	}
	pruned.kept = pruned.count
	*t = pruned
}
