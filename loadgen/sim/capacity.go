package sim

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/covey-cdn/covey/loadgen/pageset"
)

// Unit is what a cache's capacity counts.
type Unit string

// The units of capacity.
const (
	Objects Unit = "objects"
	Bytes   Unit = "bytes"
)

// CacheSize is the capacity of one edge, which may be relative to a page set.
type CacheSize struct {
	Unit Unit
	// Percent is the share of the set's distinct objects or bytes. If it is 0,
	// Fixed is the capacity.
	Percent float64
	Fixed   int64
}

// ParseCacheSize reads a share ("5%"), a count ("3000") or a size ("64MiB"). The
// unit may be empty: a size is then in bytes, and the others in objects.
func ParseCacheSize(text string, unit Unit) (CacheSize, error) {
	const largest = 1 << 50
	if unit != "" && unit != Objects && unit != Bytes {
		return CacheSize{}, fmt.Errorf("unknown capacity %q (choose from objects, bytes)", unit)
	}
	text = strings.TrimSpace(text)
	size := CacheSize{Unit: Objects}
	if unit == Bytes {
		size.Unit = Bytes
	}
	if number, isShare := strings.CutSuffix(text, "%"); isShare {
		percent, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
		if err != nil || !(percent > 0 && percent <= 100) {
			return CacheSize{}, fmt.Errorf("cache size %q is not a share above 0%% and up to 100%%", text)
		}
		size.Percent = percent
		return size, nil
	}
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		n, err = humanize.ParseBytes(text)
		if err != nil || strings.Trim(text, "0123456789.,") == "" {
			return CacheSize{}, fmt.Errorf("cache size %q is not a share (5%%), a count (3000) or a size (64MiB)", text)
		}
		if unit == Objects {
			return CacheSize{}, fmt.Errorf("cache size %q is in bytes, but the capacity counts objects", text)
		}
		size.Unit = Bytes
	}
	if n == 0 || n > largest {
		return CacheSize{}, fmt.Errorf("cache size %q is not between 1 and the limit of %s", text, humanize.IBytes(largest))
	}
	size.Fixed = int64(n)
	return size, nil
}

// Of returns the capacity for a page set, which is at least 1.
func (c CacheSize) Of(set *pageset.Set) int64 {
	if c.Percent == 0 {
		return max(c.Fixed, 1)
	}
	whole := float64(len(set.Objects))
	if c.Unit == Bytes {
		whole = float64(set.Bytes())
	}
	return max(int64(math.Round(whole*c.Percent/100)), 1)
}

// String returns a form from which ParseCacheSize reads exactly this size.
func (c CacheSize) String() string {
	switch {
	case c.Percent != 0:
		return strconv.FormatFloat(c.Percent, 'f', -1, 64) + "%"
	case c.Unit == Bytes:
		for _, rounded := range []string{humanize.IBytes(uint64(c.Fixed)), humanize.Bytes(uint64(c.Fixed))} {
			if n, _ := humanize.ParseBytes(rounded); n == uint64(c.Fixed) {
				return strings.ReplaceAll(rounded, " ", "")
			}
		}
		return strconv.FormatInt(c.Fixed, 10) + "B"
	}
	return strconv.FormatInt(c.Fixed, 10)
}
