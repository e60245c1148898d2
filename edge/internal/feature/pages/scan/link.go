package scan

import "strings"

// Link scans the value of a Link field (RFC 8288), up to the first member that is malformed. Call it before HTML,
// since a base element does not apply to it.
func (s *Scanner) Link(value string) {
	for rest := value; !s.full(); {
		var target string
		var opened, closed bool
		rest, opened = strings.CutPrefix(strings.TrimLeft(rest, " \t,"), "<")
		if target, rest, closed = strings.Cut(rest, ">"); !opened || !closed {
			return
		}
		parameters := attributes{}
		for rest = strings.TrimLeft(rest, " \t"); strings.HasPrefix(rest, ";"); rest = strings.TrimLeft(rest, " \t") {
			var name, argument string
			name, argument, rest = nextParameter(rest[1:])
			parameters.put(strings.ToLower(name), argument)
		}
		if !parameters.has("anchor") { // Such a link is about another resource.
			s.link(target, parameters)
		}
	}
}

func nextParameter(text string) (name, argument, rest string) {
	name, rest = cutBefore(text, "=;,")
	name = strings.TrimSpace(name)
	rest, valued := strings.CutPrefix(rest, "=")
	if !valued {
		return name, "", rest
	}
	rest, quoted := strings.CutPrefix(strings.TrimLeft(rest, " \t"), `"`)
	if !quoted {
		argument, rest = cutBefore(rest, ";,")
		return name, argument, rest
	}
	for i := 0; i < len(rest); i++ {
		switch rest[i] {
		case '\\':
			i++
		case '"':
			return name, rest[:i], rest[i+1:]
		}
	}
	return name, "", ""
}

func cutBefore(text, separators string) (before, rest string) {
	if i := strings.IndexAny(text, separators); i >= 0 {
		return text[:i], text[i:]
	}
	return text, ""
}
