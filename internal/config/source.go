package config

import (
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/spf13/pflag"
)

// Role is what a process does. It decides which flags the process has; one
// file can serve every role.
type Role struct{ Edge, Coordinator, Cluster bool }

// checker is the role of `covey check`, which stands for all others.
var checker = Role{Cluster: true}

func (r Role) has(s setting) bool {
	return (r.Edge || !strings.Contains(s.roles, "edge")) &&
		(r.Coordinator || !strings.Contains(s.roles, "coordinator")) &&
		(r.Cluster || !strings.Contains(s.roles, "cluster"))
}

const envPrefix = "COVEY_"

// Source is where a node's settings come from: flags, then variables, then
// the file, then defaults. Load can be called again, for a reload.
type Source struct {
	Role Role
	// Choices lists, by key, the values of settings that other packages define.
	Choices map[string][]string
	// Environ is the environment, as os.Environ returns it.
	Environ []string
	// File is the YAML file, if any. It defaults to COVEY_CONFIG.
	File string
	// SkipFiles leaves the secrets and certificates that settings name unread.
	SkipFiles bool

	flags map[string]string // by key
	// slips are those of the latest Load that succeeded.
	slips atomic.Pointer[[]string]
}

func (src *Source) settings(cfg *Config) []setting {
	all := settingsOf(reflect.ValueOf(cfg).Elem())
	for i := range all {
		if choices, ok := src.Choices[all[i].key]; ok {
			all[i].choices = choices
		}
	}
	return all
}

func (s setting) flagName() string { return strings.ReplaceAll(s.key, "_", "-") }
func (s setting) envName() string  { return envPrefix + strings.ToUpper(s.key) }

// AddFlags defines a flag for each setting of the role. Their values are
// checked by Load, whose errors never repeat a secret as pflag's would.
func (src *Source) AddFlags(flags *pflag.FlagSet) {
	src.flags = map[string]string{}
	flags.StringVarP(&src.File, "config", "c", "", "YAML `file` of settings, sites and rules")
	for _, s := range src.settings(new(Config)) {
		help := s.tag.Get("help")
		if help == "" || !src.Role.has(s) {
			continue
		}
		if len(s.choices) > 0 {
			help += ": " + strings.Join(s.choices, ", ")
		}
		flag := flags.VarPF(flagValue{s, src.flags}, s.flagName(), "", help)
		if s.value.Kind() == reflect.Bool {
			flag.NoOptDefVal = "true"
		}
	}
}

// FlagChoices returns the values of each flag that has a fixed set of them.
func (src *Source) FlagChoices() map[string][]string {
	choices := map[string][]string{}
	for _, s := range src.settings(new(Config)) {
		if len(s.choices) > 0 && src.Role.has(s) {
			choices[s.flagName()] = s.choices
		}
	}
	return choices
}

// flagValue records what a flag was given.
type flagValue struct {
	setting
	given map[string]string
}

func (f flagValue) String() string { return f.tag.Get("default") }

func (f flagValue) Set(text string) error {
	if earlier, repeated := f.given[f.key]; repeated && f.isList() {
		text = earlier + "," + text
	}
	f.given[f.key] = text
	return nil
}

func (f flagValue) Type() string {
	if check := f.tag.Get("check"); check == "address" || check == "path" {
		return check
	} else if check == "file" {
		return "path"
	}
	switch f.value.Interface().(type) {
	case bool:
		return "bool"
	case int, float64:
		return "number"
	case Size:
		return "size"
	case time.Duration:
		return "duration"
	case []Origin:
		return "url"
	case []string, []float64, []netip.Prefix:
		return "list"
	}
	return "string"
}

// Load reads and checks the settings. A fault in the file is a *FileError.
func (src *Source) Load() (*Config, error) {
	cfg := Default()
	settings := src.settings(&cfg)
	file, err := readDocument(src.Path())
	if err != nil {
		return nil, err
	}
	if err := file.decodePairs(file.top, settings); err != nil {
		return nil, err
	}
	variables := map[string]string{}
	for _, s := range settings {
		if text := src.getenv(s.envName()); text != "" && s.tag.Get("help") != "" {
			variables[s.key] = text
		}
	}
	if err := override(settings, variables, setting.envName); err != nil {
		return nil, err
	}
	if err := override(settings, src.flags, func(s setting) string { return "--" + s.flagName() }); err != nil {
		return nil, err
	}
	// Sites come last, to start from the options that the layers above settled.
	if err := file.decodeSites(&cfg); err != nil {
		return nil, err
	}
	if err := cfg.validate(src.Role); err != nil {
		return nil, file.locate(err, variables, src.flags)
	}
	if f := cfg.checkOwnRegion(src.Role); f != nil {
		return nil, file.locate(f, variables, src.flags)
	}
	// Before the files are read, after which a secret and its file are both set.
	if src.Role == checker {
		if err := cfg.checkStart(src.Role, src.SkipFiles); err != nil {
			return nil, file.locate(err, variables, src.flags)
		}
	}
	if !src.SkipFiles {
		if err := cfg.readFiles(src.Role); err != nil {
			return nil, file.locate(err, variables, src.flags)
		}
	}
	src.slips.Store(new(src.findSlips(&cfg, file, variables, src.flags)))
	return &cfg, nil
}

// Path returns the file that Load reads, or "".
func (src *Source) Path() string {
	if src.File != "" {
		return src.File
	}
	return src.getenv(envPrefix + "CONFIG")
}

func (src *Source) getenv(name string) string {
	for _, variable := range slices.Backward(src.Environ) {
		if value, ok := strings.CutPrefix(variable, name+"="); ok {
			return value
		}
	}
	return ""
}

// override applies one layer of values, given by key.
func override(settings []setting, layer map[string]string, name func(setting) string) error {
	for _, s := range settings {
		text, given := layer[s.key]
		if given {
			if err := s.set(text); err != nil {
				return fmt.Errorf("%s: %w", name(s), err)
			}
			continue
		}
		// A secret and its file are one setting, given in two ways.
		_, asFile := layer[s.key+"_file"]
		_, asValue := layer[strings.TrimSuffix(s.key, "_file")]
		if asFile || asValue {
			s.value.SetZero()
		}
	}
	return nil
}

// Warnings names the slips that Load found, and the COVEY_* variables that look like misspelt
// settings. Those are not errors, because Kubernetes sets variables named after a service.
func (src *Source) Warnings() []string {
	known := []string{"CONFIG"}
	for _, s := range src.settings(new(Config)) {
		if s.tag.Get("help") != "" {
			known = append(known, strings.ToUpper(s.key))
		}
	}
	var warnings []string
	if slips := src.slips.Load(); slips != nil {
		warnings = slices.Clone(*slips)
	}
	for _, variable := range src.Environ {
		name, _, _ := strings.Cut(variable, "=")
		key, ours := strings.CutPrefix(name, envPrefix)
		if !ours || slices.Contains(known, key) || strings.Contains(name, "_PORT") || strings.Contains(name, "_SERVICE_") {
			continue
		}
		if near := nearest(key, known); near != "" {
			warnings = append(warnings, fmt.Sprintf("%s is not a setting; did you mean %s%s?", name, envPrefix, near))
		}
	}
	return warnings
}

// Reloaded returns c with next's reloadable settings, and the keys of the
// changed settings that take a restart.
func (c *Config) Reloaded(next *Config) (merged *Config, needRestart []string) {
	merged = new(*c)
	wanted := settingsOf(reflect.ValueOf(next).Elem())
	for i, s := range settingsOf(reflect.ValueOf(merged).Elem()) {
		// A list without the node's own region goes with another value of region.
		if s.reloads && (s.key != "regions" || next.FindRegion(c.Region) != nil) {
			s.value.Set(wanted[i].value)
		} else if !reflect.DeepEqual(s.value.Interface(), wanted[i].value.Interface()) {
			needRestart = append(needRestart, s.key)
		}
	}
	return merged, needRestart
}
