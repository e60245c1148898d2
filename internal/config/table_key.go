package config

import (
	"fmt"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

func folderOf(path string) string { return path[:strings.LastIndexByte(path, '/')+1] }

// inOpenFolder is true of a pattern that does not say which folder its paths are in.
func inOpenFolder(pattern string) bool {
	return folderOf(pattern) == "" || strings.Contains(folderOf(pattern), "*")
}

// TableKey reads the key for the description of the API in a folder. It is empty unless one of the rule's patterns
// spells that folder out: a star matches slashes too, and no client may choose where the key is sent.
func (r *Rule) TableKey(folder string) (Secret, error) {
	if r.TableKeyFile == "" || !slices.ContainsFunc(r.Path, func(pattern string) bool { return folderOf(pattern) == folder }) {
		return "", nil
	}
	key, err := ReadSecret(r.TableKeyFile)
	if err == nil && !httpguts.ValidHeaderFieldValue(string(key)) {
		err = fmt.Errorf("%s has a control character", r.TableKeyFile)
	}
	if err != nil {
		return "", fmt.Errorf("table_key_file: %w", err)
	}
	return key, nil
}

func tryTableKeys(rules []Rule) *fault {
	for _, rule := range rules {
		for _, pattern := range rule.Path {
			if _, err := rule.TableKey(folderOf(pattern)); err != nil {
				return faultf("rules", "%w", err)
			}
		}
	}
	return nil
}
