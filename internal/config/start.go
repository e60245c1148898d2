package config

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// checkStart refuses what a server finds wrong only as it starts. It is for a
// source that stands for every role, and so starts nothing itself.
func (c *Config) checkStart(role Role, skipFiles bool) error {
	serves := len(c.Origin)+len(c.Sites) > 0
	if role.Edge = true; serves {
		if err := c.validate(role); err != nil {
			return err
		}
	}
	switch {
	case c.DataDir != "" && c.Disk > 0 && c.Disk < MiB:
		return faultf("disk", "%s is less than the minimum of %s; a size without a unit is in bytes", c.Disk, MiB)
	case c.DNSListen != "" && !serves:
		return faultf("dns_listen", "there is no name to answer for; list sites in the configuration file")
	}
	binds := [][2]string{{"admin", c.Admin}, {"listen", c.Listen}, {"tls_listen", c.TLSListen}, {"region_listen", c.RegionListen}}
	for i, bind := range binds {
		for _, earlier := range binds[:i] {
			if serves && clash(bind[1], earlier[1]) {
				return faultf(bind[0], "%s is taken by %s, which is %s", bind[1], earlier[0], earlier[1])
			}
		}
	}
	if skipFiles {
		return nil
	}
	if err := checkFolder("data_dir", c.DataDir); err != nil {
		return err
	}
	for _, device := range c.Disks {
		if err := checkFolder("disks", device.Path); err != nil {
			return err
		}
	}
	if info, err := os.Stat(c.AccessLog); err == nil && info.IsDir() {
		return faultf("access_log", "%s is a folder, not a file", c.AccessLog)
	}
	if _, err := os.Stat(c.Pages); c.Pages != "" && c.Pages != "-" && err != nil {
		return faultf("pages", "%s: %w", c.Pages, withoutPath(err))
	}
	// A server makes the data folder, and no other.
	if folder := filepath.Dir(c.AccessLog); folder != filepath.Clean(c.DataDir) {
		if _, err := os.Stat(folder); err != nil {
			return faultf("access_log", "%s: %w", folder, withoutPath(err))
		}
	}
	return nil
}

// checkFolder refuses a path at which no folder can be made.
func checkFolder(key, path string) error {
	if info, err := os.Stat(path); err == nil && !info.IsDir() {
		return faultf(key, "%s is a file, not a folder", path)
	} else if errors.Is(err, syscall.ENOTDIR) {
		return faultf(key, "%s lies below a file", path)
	}
	return nil
}

// clash reports whether two addresses cannot both be bound.
func clash(a, b string) bool {
	hostA, portA, errA := net.SplitHostPort(a)
	hostB, portB, errB := net.SplitHostPort(b)
	everywhere := func(host string) bool { return host == "" || net.ParseIP(host).IsUnspecified() }
	return errA == nil && errB == nil && portA == portB && portA != "0" && (hostA == hostB || everywhere(hostA) || everywhere(hostB))
}

var errTooManyValues = errors.New("the file has more than the limit of 1,000,000 items")

// checkItems refuses a huge list before the parser has made a node of each item.
func checkItems(text string) error {
	count := 0
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
			count += max(1, strings.Count(line, ",")+strings.Count(line, "- ")+strings.Count(line, "[")+strings.Count(line, "{"))
		}
	}
	if count > maxValues/2 {
		return errTooManyValues
	}
	return nil
}
