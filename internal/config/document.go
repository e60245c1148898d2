package config

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// FileError is a fault in the configuration file.
type FileError struct {
	Path string
	Line int // 0 if no one line is at fault
	Err  error
}

func (e *FileError) Error() string {
	if e.Line == 0 {
		return fmt.Sprintf("%s: %v", e.Path, e.Err)
	}
	return fmt.Sprintf("%s:%d: %v", e.Path, e.Line, e.Err)
}

func (e *FileError) Unwrap() error { return e.Err }

// maxValues bounds the work that aliases can multiply a small file into.
const maxValues = 2_000_000

// document is a parsed file, as YAML nodes that still know their lines.
type document struct {
	path   string
	top    []pair
	visits int
	// siteLines holds the line of each of Config.Sites.
	siteLines []int
}

type pair struct{ key, value *yaml.Node }

// readDocument returns an empty document for an empty path.
func readDocument(path string) (*document, error) {
	if path == "" {
		return &document{}, nil
	}
	text, err := readText(path, maxFileSize)
	if err == nil && strings.TrimSpace(text) == "" {
		// A reload that met a file being rewritten would drop every rule.
		err = errors.New("the file is empty")
	} else if err == nil {
		err = checkItems(text)
	}
	if err != nil {
		return nil, &FileError{Path: path, Err: err}
	}
	return parseDocument(path, text)
}

func parseDocument(path, text string) (*document, error) {
	d := &document{path: path}
	decoder := yaml.NewDecoder(strings.NewReader(text))
	for {
		var root yaml.Node
		err := decoder.Decode(&root)
		switch {
		case errors.Is(err, io.EOF):
			return d, nil
		case err != nil:
			return nil, d.syntaxError(err, text)
		case isNull(root.Content[0]):
			continue
		case d.top != nil:
			return nil, d.errorf(&root, "a second YAML document starts here; keep all settings in one")
		}
		if d.top, err = d.pairs(root.Content[0], "the file", 0); err != nil {
			return nil, err
		}
	}
}

var (
	syntaxMessage = regexp.MustCompile(`(?s)^yaml: (?:line (\d+): )?(.*)$`)
	unquotedStar  = regexp.MustCompile(`^[^#"']*(?:[\[,]\s*|[:-]\s+)\*(?:\W|$)`)
	tabIndent     = regexp.MustCompile(`^ *\t\s*[^#\s]`)
)

// syntaxError explains the mistakes that YAML's own messages hide.
func (d *document) syntaxError(err error, text string) error {
	for i, line := range strings.Split(text, "\n") {
		if unquotedStar.MatchString(line) {
			return &FileError{d.path, i + 1, errors.New(`a value that starts with * needs quotes, as in "*.example.com"`)}
		}
		if strings.HasPrefix(line, "```") {
			return &FileError{d.path, i + 1, errors.New("this is a Markdown code fence, not YAML; remove it")}
		}
		if tabIndent.MatchString(line) {
			return &FileError{d.path, i + 1, errors.New("YAML is indented with spaces, and this line has a tab")}
		}
	}
	parts := syntaxMessage.FindStringSubmatch(err.Error())
	if parts == nil {
		return &FileError{Path: d.path, Err: err}
	}
	line, _ := strconv.Atoi(parts[1])
	if strings.HasPrefix(parts[2], "unknown anchor") {
		// The library's message would quote a secret that starts with *.
		parts[2] = "a value starts with * but names no anchor; put it in quotes"
	}
	return &FileError{d.path, line, fmt.Errorf("not valid YAML: %s", parts[2])}
}

func (d *document) errorf(at *yaml.Node, format string, args ...any) error {
	return &FileError{d.path, at.Line, fmt.Errorf(format, args...)}
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.Tag == "!!null" }

func dealias(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

func (d *document) visit(n *yaml.Node) error {
	if d.visits += 1 + len(n.Value)/64; d.visits > maxValues {
		return d.errorf(n, "the file expands to more than the limit of %d values", maxValues)
	}
	return nil
}

// items returns a list's items. One value alone is a list of one.
func items(n *yaml.Node) []*yaml.Node {
	if n = dealias(n); n.Kind == yaml.SequenceNode {
		return n.Content
	}
	return []*yaml.Node{n}
}

// pairs returns a mapping's entries, with those that << merges in.
func (d *document) pairs(n *yaml.Node, what string, depth int) ([]pair, error) {
	const maxMergeDepth = 16
	if n = dealias(n); n.Kind != yaml.MappingNode {
		return nil, d.errorf(n, `%s must hold "key: value" lines, with a space after each colon`, what)
	}
	if depth > maxMergeDepth {
		return nil, d.errorf(n, "<< is nested more than %d deep", maxMergeDepth)
	}
	var own, merged []pair
	lines := map[string]int{}
	for entry := range slices.Chunk(n.Content, 2) {
		key, value := dealias(entry[0]), entry[1]
		if err := d.visit(key); err != nil {
			return nil, err
		}
		if line, repeated := lines[key.Value]; repeated {
			return nil, d.errorf(key, "%q is already set on line %d", key.Value, line)
		}
		lines[key.Value] = key.Line
		if key.Tag != "!!merge" {
			own = append(own, pair{key, dealias(value)})
			continue
		}
		for _, source := range items(value) {
			if err := d.visit(source); err != nil {
				return nil, err
			}
			more, err := d.pairs(source, "<<", depth+1)
			if err != nil {
				return nil, err
			}
			merged = append(merged, more...)
		}
	}
	for _, p := range merged {
		if _, overridden := lines[p.key.Value]; !overridden {
			lines[p.key.Value] = p.key.Line
			own = append(own, p)
		}
	}
	return own, nil
}

func (d *document) scalar(n *yaml.Node, key string) (string, error) {
	if n = dealias(n); n.Kind != yaml.ScalarNode {
		return "", d.errorf(n, "%s: expected a plain value here", key)
	}
	if strings.Contains(n.Value, "\ufffd") {
		return "", d.errorf(n, "%s: the value is not UTF-8; save the file as UTF-8", key)
	}
	return n.Value, d.visit(n)
}

// locate gives a fault that was found after decoding its line, if the setting
// at fault came from the file and from none of the layers above it.
func (d *document) locate(err error, layers ...map[string]string) error {
	f, ok := errors.AsType[*fault](err)
	if !ok {
		return err
	}
	if f.site > 0 {
		return &FileError{d.path, d.siteLines[f.site-1], err}
	}
	for _, layer := range layers {
		if _, overridden := layer[f.key]; overridden {
			return err
		}
	}
	for _, p := range d.top {
		if p.key.Value == f.key {
			return &FileError{d.path, p.key.Line, err}
		}
	}
	return err
}
