package httpcache

import (
	"net/textproto"
	"strings"
)

// Coding is a content coding. The values are stored, and among equals a later one is preferred.
type Coding uint8

// The content codings that the cache tells apart.
const (
	Identity Coding = iota
	Gzip
	Zstd
	Brotli
	// OtherCoding is any other Content-Encoding, or several on top of each other.
	OtherCoding
)

var codingNames = [...]string{Identity: "identity", Gzip: "gzip", Zstd: "zstd", Brotli: "br", OtherCoding: "other"}

func (c Coding) String() string { return codingNames[min(c, OtherCoding)] }

// ParseCoding reads a Content-Encoding.
func ParseCoding(name string) Coding {
	if name == "" {
		return Identity
	}
	for c := range OtherCoding {
		if strings.EqualFold(name, codingNames[c]) {
			return c
		}
	}
	if strings.EqualFold(name, "x-gzip") {
		return Gzip
	}
	return OtherCoding
}

// Accepted holds a client's weight for each coding, in thousandths. Zero means unacceptable.
type Accepted [OtherCoding + 1]uint16

// ParseAccepted reads an Accept-Encoding (RFC 9110 §12.5.3). A client that sends none gets identity.
func ParseAccepted(value string) Accepted {
	var accepted Accepted
	var named [OtherCoding + 1]bool
	for member := range Members(value) {
		name, weight := splitWeight(member)
		if name == "*" {
			for c := range OtherCoding {
				if !named[c] {
					accepted[c] = weight
				}
			}
		} else if c := ParseCoding(name); c != OtherCoding {
			accepted[c], named[c] = weight, true
		}
	}
	// Identity stays the last resort even when refused: an unwanted coding serves better than a 406.
	accepted[Identity] = max(accepted[Identity], 1)
	return accepted
}

// Prefers reports whether the client would rather have x than y.
func (a Accepted) Prefers(x, y Coding) bool { return a[x] > a[y] || a[x] == a[y] && x > y }

// Best is the coding that the client likes most.
func (a Accepted) Best() Coding {
	best := Identity
	for c := Gzip; c < OtherCoding; c++ {
		if a.Prefers(c, best) {
			best = c
		}
	}
	return best
}

// splitWeight reads "name;q=0.5". A malformed weight counts as zero.
func splitWeight(member string) (name string, weight uint16) {
	name, parameter, weighted := strings.Cut(member, ";")
	name, parameter = textproto.TrimString(name), textproto.TrimString(parameter)
	if !weighted {
		return name, 1000
	}
	if len(parameter) < len("q=0") || !strings.EqualFold(parameter[:2], "q=") {
		return name, 0
	}
	whole, fraction, _ := strings.Cut(parameter[2:], ".")
	if whole == "1" {
		return name, 1000
	}
	scale := uint16(100)
	for i := 0; whole == "0" && i < len(fraction) && isDigit(fraction[i]); i++ {
		weight += uint16(fraction[i]-'0') * scale
		scale /= 10
	}
	return name, weight
}

// Compressible reports whether the cache may change a response's coding, and whether that is worth doing.
func Compressible(status int, response Fields) bool {
	if status != 200 && status != 203 && status != 404 && status != 410 ||
		HasMember(Value(response, "Cache-Control"), "no-transform") || IsStream(response) {
		return false
	}
	// A digest or signature covers the bytes as the origin sent them.
	for _, name := range [...]string{"Content-Digest", "Repr-Digest", "Digest", "Content-Md5", "Signature", "Content-Range"} {
		if Has(response, name) {
			return false
		}
	}
	mediaType := MediaType(Value(response, "Content-Type"))
	switch mediaType {
	case "application/javascript", "application/x-javascript", "application/json", "application/xml", "application/wasm",
		"application/x-ndjson", "application/yaml", "application/vnd.apple.mpegurl", "application/x-mpegurl",
		"application/vnd.ms-fontobject", "font/ttf", "font/otf", "image/x-icon", "image/vnd.microsoft.icon", "image/bmp":
		return true
	}
	return strings.HasPrefix(mediaType, "text/") || strings.HasSuffix(mediaType, "+json") || strings.HasSuffix(mediaType, "+xml")
}
