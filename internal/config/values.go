package config

import (
	"fmt"
	"math"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// Size is a number of bytes.
type Size int64

// Units of Size.
const (
	KiB Size = 1 << (10 * (iota + 1))
	MiB
	GiB
)

var sizeSyntax = regexp.MustCompile(`^(\d+|\d*\.\d+|[1-9]\d{0,2}(?:[,_]\d{3})+)\s*([a-z]*)$`)

// ParseSize reads 256MiB, 1.5 GB, 512m or 4096. KB, MB and GB are powers of
// 1000; a lone k, m or g is a power of 1024, as in nginx, Varnish and Docker.
func ParseSize(text string) (Size, error) {
	bad := fmt.Errorf("%q is not a size such as 256MiB or 1.5GB", text)
	parts := sizeSyntax.FindStringSubmatch(strings.ToLower(strings.TrimSpace(text)))
	if parts == nil {
		return 0, bad
	}
	number, unit := strings.ReplaceAll(parts[1], "_", ""), parts[2]
	switch unit {
	case "k", "m", "g", "t":
		unit += "ib"
	case "byte", "bytes":
		unit = ""
	}
	bytes, err := humanize.ParseBytes(number + unit)
	if err != nil || bytes > math.MaxInt64/4 {
		return 0, bad
	}
	return Size(bytes), nil
}

// String is exact, and ParseSize reads it back.
func (s Size) String() string {
	for _, unit := range []struct {
		size Size
		name string
	}{{GiB, "GiB"}, {MiB, "MiB"}, {KiB, "KiB"}, {1e9, "GB"}, {1e6, "MB"}} {
		if s != 0 && s%unit.size == 0 {
			return fmt.Sprint(int64(s/unit.size), unit.name)
		}
	}
	return strconv.FormatInt(int64(s), 10)
}

// Set makes a *Size a flag's value.
func (s *Size) Set(text string) (err error) {
	*s, err = ParseSize(text)
	return err
}

// Type names the value in a flag's help.
func (*Size) Type() string { return "size" }

const day = 24 * time.Hour

var (
	durationTerm  = regexp.MustCompile(`^(\d*\.\d+|\d+)\s*([a-zµ]+)[\s,]*`)
	durationUnits = map[string]time.Duration{
		"us": time.Microsecond, "µs": time.Microsecond,
		"ms": time.Millisecond, "msec": time.Millisecond, "millisecond": time.Millisecond,
		"s": time.Second, "sec": time.Second, "second": time.Second,
		"m": time.Minute, "min": time.Minute, "minute": time.Minute,
		"h": time.Hour, "hr": time.Hour, "hour": time.Hour,
		"d": day, "day": day, "w": 7 * day, "week": 7 * day,
		"month": 30 * day, "y": 365 * day, "year": 365 * day,
	}
	loneCapitalM = regexp.MustCompile(`\d\s*M\b`)
)

// ParseDuration reads 90s, 1h30m, 7d or "2 weeks". A bare number is seconds,
// as in Cache-Control.
func ParseDuration(text string) (time.Duration, error) {
	if loneCapitalM.MatchString(text) {
		return 0, fmt.Errorf("%q could be minutes or months: write min or month", text)
	}
	bad := fmt.Errorf("%q is not a duration such as 30s, 1h30m or 7d", text)
	rest := strings.ToLower(strings.TrimSpace(text))
	if _, err := strconv.ParseFloat(rest, 64); err == nil {
		rest += "s"
	}
	var total float64
	for first := true; first || rest != ""; first = false {
		term := durationTerm.FindStringSubmatch(rest)
		if term == nil {
			return 0, bad
		}
		unit, ok := durationUnits[term[2]]
		if !ok {
			unit, ok = durationUnits[strings.TrimSuffix(term[2], "s")]
		}
		count, err := strconv.ParseFloat(term[1], 64)
		if !ok || err != nil {
			return 0, bad
		}
		total += count * float64(unit)
		rest = rest[len(term[0]):]
	}
	if total > float64(100*365*day) {
		return 0, fmt.Errorf("%q is longer than 100 years", text)
	}
	return time.Duration(math.Round(total)), nil
}

// parseNumber reads 0.5 or 50%.
func parseNumber(text string) (float64, error) {
	digits, percent := strings.CutSuffix(text, "%")
	number, err := strconv.ParseFloat(strings.TrimSpace(digits), 64)
	if err != nil || !(number >= 0) || math.IsInf(number, 0) {
		return 0, fmt.Errorf("%q is not a number of 0 or more, such as 0.5 or 50%%", text)
	}
	if percent {
		number /= 100
	}
	return number, nil
}

var countSyntax = regexp.MustCompile(`^(\d+|[1-9]\d{0,2}([,_]\d{3})+)$`)

func parseCount(text string) (int, error) {
	count, err := strconv.Atoi(strings.NewReplacer(",", "", "_", "").Replace(text))
	if err != nil || !countSyntax.MatchString(text) {
		return 0, fmt.Errorf("%q is not a whole number of 0 or more", text)
	}
	return count, nil
}

func parseSwitch(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, fmt.Errorf("%q is neither true nor false", text)
}

func parseNetwork(text string) (netip.Prefix, error) {
	if addr, err := netip.ParseAddr(text); err == nil {
		addr = addr.Unmap()
		return netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil {
		return prefix, fmt.Errorf("%q is not an IP address or a network such as 10.0.0.0/8", text)
	}
	if mapped := prefix.Addr(); mapped.Is4In6() && prefix.Bits() >= 96 {
		prefix = netip.PrefixFrom(mapped.Unmap(), prefix.Bits()-96)
	}
	return prefix.Masked(), nil
}

// ParseSeed reads an item of join as host:port.
func ParseSeed(text string) (string, error) { return parseHostPort(text, "7946") }

func parseHostPort(text, defaultPort string) (string, error) {
	host, port, err := net.SplitHostPort(text)
	if err != nil {
		host, port = strings.Trim(text, "[]"), defaultPort
	}
	if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 || !isHost(host) {
		return "", fmt.Errorf("%q is not a host or host:port", text)
	}
	return net.JoinHostPort(host, port), nil
}

func isHost(text string) bool {
	_, err := netip.ParseAddr(text)
	return err == nil || text != "" && !strings.ContainsAny(text, ":/ ")
}

// Secret is a credential that prints as a placeholder wherever it is
// formatted, logged or encoded. string(s) is its value.
type Secret string

const redacted = "[redacted]"

// Format covers every verb of package fmt.
func (Secret) Format(f fmt.State, _ rune) { _, _ = f.Write([]byte(redacted)) }

// MarshalText covers JSON, YAML and slog.
func (Secret) MarshalText() ([]byte, error) { return []byte(redacted), nil }
