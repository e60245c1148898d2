package apppurge

import (
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"
	"unicode"
)

// maxLiterals bounds the texts that a pattern is taken apart into.
const maxLiterals = 8192

// These stand for ^ and $ in a text. No field's value can hold them.
const (
	textStart = "\x02"
	textEnd   = "\x03"
)

func matchesAll(pattern string) bool {
	switch strings.TrimSuffix(strings.TrimPrefix(pattern, "^"), "$") {
	case ".*", ".+", "(.*)":
		return true
	}
	return pattern == "" || pattern == "." || pattern == "^"
}

var openEnd = regexp.MustCompile(`([^\\])\.\*\$?$`)

// withoutOpenEnd drops a last .*, which changes nothing in a pattern that need not reach the end.
func withoutOpenEnd(pattern string) string { return openEnd.ReplaceAllString(pattern, "$1") }

// quoteDots makes each dot that is not repeated stand for itself, as those who list tags or hosts mean it to.
func quoteDots(pattern string) string {
	var quoted strings.Builder
	for i := 0; i < len(pattern); i++ {
		switch rest := pattern[i+1:]; {
		case pattern[i] == '\\' && rest != "":
			quoted.WriteByte('\\')
			i++
		case pattern[i] == '.' && !strings.ContainsAny(rest[:min(len(rest), 1)], "*+?{"):
			quoted.WriteByte('\\')
		}
		quoted.WriteByte(pattern[i])
	}
	return quoted.String()
}

// wholeLiterals returns the texts that a pattern matches, if it is anchored at both ends and they are few.
func wholeLiterals(pattern string) ([]string, bool) {
	texts, listed := literals(pattern, false)
	for i, text := range texts {
		text, starts := strings.CutPrefix(text, textStart)
		text, ends := strings.CutSuffix(text, textEnd)
		texts[i], listed = text, listed && starts && ends && !strings.ContainsAny(text, textStart+textEnd)
	}
	return texts, listed && len(texts) > 0
}

// tagsOfPattern returns the tags that a pattern lists, whatever it has around them to match only whole ones.
func tagsOfPattern(pattern string) (tags []string, understood bool) {
	pattern = strings.TrimSuffix(pattern, "(,.+)?$") // FOSHttpCache's earlier way to end a tag
	texts, understood := literals(quoteDots(pattern), true)
	for _, text := range texts {
		tags = append(tags, strings.Fields(text)...)
	}
	slices.Sort(tags)
	return slices.Compact(tags), understood
}

// literals returns every text that a pattern matches, unless there are too many. With asTags, all that can
// stand between two tags becomes a space.
func literals(pattern string, asTags bool) ([]string, bool) {
	tree, err := syntax.Parse(pattern, syntax.Perl)
	if err != nil {
		return nil, false
	}
	e := &expander{asTags: asTags, budget: 16 << 20}
	texts := e.expand(tree)
	return texts, e.budget >= 0
}

type expander struct {
	asTags bool
	// budget is the work that is left. It is negative once the pattern has proved to be no short list.
	budget int
}

var asSpace = strings.NewReplacer(",", " ", "\t", " ", "\n", " ", "\f", " ", "\r", " ", textStart, " ", textEnd, " ")

func (e *expander) expand(re *syntax.Regexp) (texts []string) {
	switch op := re.Op; {
	case e.budget < 0:
	case op == syntax.OpEmptyMatch:
		texts = []string{""}
	case op == syntax.OpLiteral && re.Flags&syntax.FoldCase == 0:
		texts = []string{string(re.Rune)}
	case op == syntax.OpLiteral && len(re.Rune) == 1: // The parser makes this of a|A too.
		for c := unicode.SimpleFold(re.Rune[0]); !slices.Contains(texts, string(c)); c = unicode.SimpleFold(c) {
			texts = append(texts, string(c))
		}
	case op == syntax.OpBeginText:
		texts = []string{textStart}
	case op == syntax.OpEndText:
		texts = []string{textEnd}
	case op == syntax.OpWordBoundary && e.asTags:
		texts = []string{" "}
	case op == syntax.OpCharClass:
		texts = e.characters(re.Rune)
	case op == syntax.OpConcat:
		texts = e.product(re.Sub)
	case op == syntax.OpQuest:
		texts = append(e.expand(re.Sub[0]), "")
	case op == syntax.OpAlternate, op == syntax.OpCapture:
		for _, sub := range re.Sub {
			texts = append(texts, e.expand(sub)...)
		}
	default:
		e.budget = -1
	}
	for i, text := range texts {
		if e.budget -= len(text) + 16; e.asTags {
			texts[i] = asSpace.Replace(text)
		}
	}
	slices.Sort(texts)
	if texts = slices.Compact(texts); len(texts) > maxLiterals {
		e.budget = -1
	}
	return texts
}

func (e *expander) characters(ranges []rune) (texts []string) {
	for span := range slices.Chunk(ranges, 2) {
		if int(span[1]-span[0])+len(texts) > 128 {
			e.budget = -1
			return nil
		}
		for c := span[0]; c <= span[1]; c++ {
			texts = append(texts, string(c))
		}
	}
	return texts
}

func (e *expander) product(factors []*syntax.Regexp) []string {
	texts := []string{""}
	for _, factor := range factors {
		endings := e.expand(factor)
		var longer []string
		for _, text := range texts {
			for _, ending := range endings {
				if e.budget -= len(text) + len(ending) + 16; e.budget < 0 {
					return nil
				}
				longer = append(longer, text+ending)
			}
		}
		texts = longer
	}
	return texts
}
