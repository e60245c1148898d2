package origin

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/textproto"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/covey-cdn/covey/edge/internal/httpcache"
)

// net/http's reader of responses is not used, since it takes the chunks of an HTTP/1.0 response, or those after
// "Transfer-Encoding :", for the body itself, and leaves no trace of the first.

var errFraming = errors.New("the response's framing is broken")

// usualFields is how many values of a section share one allocation.
const usualFields = 12

var chunked = []string{"chunked"}

// readHead reads a status line and the fields after it.
func readHead(in *bufio.Reader) (*http.Response, error) {
	text := textproto.Reader{R: in}
	line, err := text.ReadLine()
	for err == nil && line == "" { // Some servers end a body with a line break that they do not count.
		line, err = text.ReadLine()
	}
	if err != nil {
		return nil, unexpected(err)
	}
	resp := new(http.Response)
	resp.Proto, resp.Status, _ = strings.Cut(line, " ")
	resp.Status = strings.TrimLeft(resp.Status, " ")
	code, _, _ := strings.Cut(resp.Status, " ")
	resp.StatusCode, _ = strconv.Atoi(code)
	resp.ProtoMajor, resp.ProtoMinor, _ = http.ParseHTTPVersion(resp.Proto)
	if resp.ProtoMajor != 1 || len(code) != 3 || resp.StatusCode < http.StatusContinue {
		return nil, fmt.Errorf("malformed status line %.40q", line)
	}
	h, err := readFields(&text)
	if err != nil {
		return nil, err
	}
	resp.Header = h
	heedPragma(h)
	return resp, nil
}

// heedPragma spells out what an origin means that says only Pragma: no-cache.
func heedPragma(h http.Header) {
	if h.Get("Pragma") == "no-cache" && h["Cache-Control"] == nil {
		h.Set("Cache-Control", "no-cache")
	}
}

// readFields reads a header or trailer section. A field with an odd name is mended or dropped. Anything worse is an
// error, since what was lost might have said who may have the response, or where it ends.
func readFields(text *textproto.Reader) (http.Header, error) {
	if next, _ := text.R.Peek(1); len(next) > 0 && (next[0] == ' ' || next[0] == '\t') {
		return nil, errors.New("the first field begins with a space")
	}
	h, values := make(http.Header), make([]string, 0, usualFields)
	for {
		line, err := text.ReadContinuedLine()
		if err != nil {
			return nil, unexpected(err)
		}
		if line == "" {
			httpcache.MendFields(h)
			return h, nil
		}
		name, value, named := strings.Cut(line, ":")
		if !named || !httpguts.ValidHeaderFieldValue(line) {
			return nil, fmt.Errorf("malformed field %.40q", name)
		}
		name, value = http.CanonicalHeaderKey(name), textproto.TrimString(value)
		if h[name] != nil {
			h[name] = append(h[name], value)
			continue
		}
		values = append(values, value)
		h[name] = slices.Clip(values[len(values)-1:])
	}
}

// unexpected keeps a connection's end from passing for a message's.
func unexpected(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

// frame works out where a final response ends (RFC 9112 §6.3), and whether the connection outlasts it. It refuses
// what it would have to guess.
func frame(resp *http.Response, method string) (hasBody bool, err error) {
	h := resp.Header
	options := httpcache.Value(httpcache.Header(h), "Connection")
	resp.Close = httpcache.HasMember(options, "close") || resp.ProtoMinor == 0 && !httpcache.HasMember(options, "keep-alive")
	if resp.ContentLength, err = statedLength(h); err != nil {
		return false, err
	}
	codings, coded := h["Transfer-Encoding"]
	if coded {
		if len(codings) != 1 || !strings.EqualFold(codings[0], "chunked") || resp.ProtoMinor == 0 {
			return false, fmt.Errorf("%w: %s with Transfer-Encoding %.40q", errFraming, resp.Proto, codings)
		}
		resp.Close = resp.Close || resp.ContentLength >= 0 // The origin is in two minds.
		resp.TransferEncoding = chunked
		delete(h, "Transfer-Encoding")
	}
	if status := resp.StatusCode; method == http.MethodHead || status == http.StatusNoContent || status == http.StatusNotModified {
		// If the body that it describes came after all, it would be read as the next response.
		resp.Close = resp.Close || coded || resp.ContentLength > 0 || method == http.MethodHead && resp.ContentLength < 0
		if method != http.MethodHead {
			resp.ContentLength = 0
		}
		return false, nil
	}
	if coded {
		resp.ContentLength = -1
		delete(h, "Content-Length")
		return true, announceTrailers(resp)
	}
	resp.Close = resp.Close || resp.ContentLength < 0
	return resp.ContentLength != 0, nil
}

// statedLength returns the Content-Length, or -1 if there is none. One that is repeated is left standing once.
func statedLength(h http.Header) (int64, error) {
	value, stated := httpcache.Header(h).Field("Content-Length")
	if !stated {
		return -1, nil
	}
	first, _, repeated := strings.Cut(value, ",")
	first = textproto.TrimString(first)
	length, err := strconv.ParseUint(first, 10, 63)
	valid := err == nil
	for member := range httpcache.Members(value) {
		valid = valid && member == first
	}
	if !valid {
		return 0, fmt.Errorf("%w: Content-Length %.40q", errFraming, value)
	}
	if repeated {
		h.Set("Content-Length", first)
	}
	return int64(length), nil
}

func announceTrailers(resp *http.Response) error {
	for name := range httpcache.Members(httpcache.Value(httpcache.Header(resp.Header), "Trailer")) {
		if name = http.CanonicalHeaderKey(name); framesMessage(name) {
			return fmt.Errorf("%w: %s as a trailer", errFraming, name)
		}
		if resp.Trailer == nil {
			resp.Trailer = make(http.Header)
		}
		if httpguts.ValidHeaderFieldName(name) {
			resp.Trailer[name] = nil
		}
	}
	delete(resp.Header, "Trailer")
	return nil
}

func framesMessage(name string) bool {
	return name == "Transfer-Encoding" || name == "Content-Length" || name == "Trailer"
}

// readTrailers reads what follows the last chunk.
func readTrailers(in *bufio.Reader, resp *http.Response) error {
	if next, _ := in.Peek(2); string(next) == "\r\n" {
		_, err := in.Discard(2)
		return err
	}
	fields, err := readFields(&textproto.Reader{R: in})
	if err != nil {
		return err
	}
	if resp.Trailer == nil {
		resp.Trailer = make(http.Header)
	}
	for name, lines := range fields {
		if !framesMessage(name) {
			resp.Trailer[name] = lines
		}
	}
	return nil
}

// keepAlive reads a Keep-Alive field: the idle timeout that it announces, if any, and whether it allows another
// request at all.
func keepAlive(h http.Header) (timeout time.Duration, more bool) {
	for member := range httpcache.Members(httpcache.Value(httpcache.Header(h), "Keep-Alive")) {
		name, value, _ := strings.Cut(member, "=")
		name = textproto.TrimString(name)
		n, err := strconv.ParseFloat(strings.Trim(value, "\" \t"), 64)
		isTimeout := strings.EqualFold(name, "timeout")
		switch {
		case err != nil:
		case n == 0 && (isTimeout || strings.EqualFold(name, "max")):
			return 0, false
		case n > 0 && isTimeout:
			timeout = time.Duration(min(n, idleTimeout.Seconds()) * float64(time.Second))
		}
	}
	return timeout, true
}
