package config

import (
	"embed"
	"fmt"
	"slices"
	"sync"
)

//go:embed presets/*.yaml
var presetFiles embed.FS

// PresetText returns a preset as it is written: a file with only rules. It is empty for an unknown name.
func PresetText(name string) string {
	text, _ := presetFiles.ReadFile("presets/" + name + ".yaml")
	return string(text)
}

var presets = struct {
	sync.Mutex
	rules map[string][]Rule
}{rules: map[string][]Rule{}}

// presetRules reads each preset once, however many sites have it.
func presetRules(name string) []Rule {
	presets.Lock()
	defer presets.Unlock()
	rules, known := presets.rules[name]
	if known || PresetText(name) == "" {
		return rules
	}
	d, err := parseDocument(name, PresetText(name))
	if err == nil {
		rules, err = d.decodeRules(d.top[0].value)
	}
	if err != nil {
		panic(fmt.Sprintf("preset %v", err))
	}
	presets.rules[name] = rules
	return rules
}

// checkPresetReached refuses rules that would silently take all of a preset's care for privacy away.
func checkPresetReached(preset string, earlier ...[]Rule) *fault {
	if preset != "" && slices.ContainsFunc(slices.Concat(earlier...), func(r Rule) bool { return matchesAll(r.Path) }) {
		return faultf("preset", "%s is never reached, since a rule matches every path; give that rule a path, "+
			"or copy the preset's rules from covey check --print and change them", preset)
	}
	return nil
}
