package httpcache

import (
	"iter"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/dunglas/httpsfv"
)

// groupsField has tags too (RFC 9875), but is meant for every cache on the way, and so stays in the response.
const groupsField = "Cache-Groups"

// TagsField carries a copy's tags from a shield, each escaped, since no origin's field can hold every tag.
const TagsField = "Covey-Tags"

// FormatTags returns a value for TagsField.
func FormatTags(tags iter.Seq[string]) string {
	var escaped []string
	for tag := range tags {
		escaped = append(escaped, url.PathEscape(tag))
	}
	return strings.Join(escaped, " ")
}

// tagFields are those in which origins give purge tags to the cache alone.
var tagFields = []string{
	"Surrogate-Key", "Cache-Tag", "Cache-Tags", "X-Cache-Tags", "Purge-Cache-Tags", "X-Drupal-Cache-Tags", "X-Magento-Tags", "Xkey",
	TagsField,
}

// HasTags reports whether a response field of this name gives tags.
func HasTags(name string) bool { return name == groupsField || slices.Contains(tagFields, name) }

// RestatesTags reports whether a 304 has a field with tags that the stored header section would not have kept.
func RestatesTags(update http.Header) bool {
	return slices.ContainsFunc(tagFields, func(name string) bool { return len(update[name]) > 0 })
}

// tagsIn returns the tags in one line of a field.
func tagsIn(name, line string) []string {
	switch name {
	case groupsField:
		return Groups([]string{line})
	case TagsField:
		tags := strings.Fields(line)
		for i, tag := range tags {
			tags[i], _ = url.PathUnescape(tag)
		}
		return tags
	case "Surrogate-Key":
		return strings.Fields(line)
	case "Cache-Tag":
		return slices.Collect(Members(line))
	}
	// Drupal and Symfony fill the same fields, one with spaces between and the other with commas.
	return strings.FieldsFunc(line, func(c rune) bool { return c == ',' || c == ' ' || c == '\t' })
}

// TakeTags returns a response's tags, and removes the fields that clients must not see.
func TakeTags(h http.Header) (tags []string) {
	for _, name := range tagFields {
		for _, line := range h[name] {
			tags = append(tags, tagsIn(name, line)...)
		}
		delete(h, name)
	}
	for _, line := range h[groupsField] {
		tags = append(tags, tagsIn(groupsField, line)...)
	}
	return tags
}

// Groups reads a structured list of strings. A malformed one counts as absent.
func Groups(lines []string) (groups []string) {
	if len(lines) == 0 {
		return nil
	}
	list, _ := httpsfv.UnmarshalList(lines)
	for _, member := range list {
		item, _ := member.(httpsfv.Item)
		if group, _ := item.Value.(string); group != "" {
			groups = append(groups, group)
		}
	}
	return groups
}
