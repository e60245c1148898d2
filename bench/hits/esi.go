package main

import (
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
)

// An assembled page is a shell of three eighths of its size, around five fragments of an eighth each.
const (
	esiPrefix     = "/esi/"
	esiSize       = 32 << 10
	fragmentCount = 5
)

// prose returns one of several texts that compress about as well as HTML does.
func prose(seed, size int) string {
	words := strings.Fields(`<div class="item"> </div> <a href="/shop/ "> </a> <li> </li> the of and price new basket colour small large`)
	random := rand.New(rand.NewPCG(uint64(seed), 1))
	var text strings.Builder
	for text.Len() < size {
		fmt.Fprint(&text, words[random.IntN(len(words))], " ")
		if random.IntN(8) == 0 {
			fmt.Fprint(&text, random.IntN(10000))
		}
	}
	return text.String()[:size-1] + ">" // No include may fall within a tag.
}

// layout returns the page, with each fragment as the function writes it.
func layout(fragment func(i int) string) string {
	const start = "<html>" // Varnish parses only what begins like markup.
	page := start + prose(fragmentCount, esiSize/16-len(start))
	for i := range fragmentCount {
		page += fragment(i) + prose(fragmentCount+1+i, esiSize/16)
	}
	return page
}

func fragmentText(i int) string { return prose(i, esiSize/8) }

func serveESI(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Cache-Control", "public, max-age=86400")
	var i int
	if _, err := fmt.Sscanf(r.URL.Path, esiPrefix+"%d", &i); err == nil {
		_, _ = io.WriteString(w, fragmentText(i))
		return
	}
	w.Header().Set("Surrogate-Control", `content="ESI/1.0"`)
	_, _ = io.WriteString(w, layout(func(i int) string { return fmt.Sprintf(`<esi:include src="%s%d"/>`, esiPrefix, i) }))
}

func (r row) assembles() bool { return r.workload == esi || r.workload == esiBrowser }

// assembledPage returns the page's path, having checked that the server gets it right: first cold, then cached.
func (s *server) assembledPage(ctx context.Context, r row) ([]string, error) {
	const path = esiPrefix + "page"
	client, hangUp := newClient(r.protocol)
	defer hangUp()
	for range 2 {
		req, err := http.NewRequestWithContext(ctx, http.MethodGet, s.url(path), nil)
		if err != nil {
			return nil, err
		}
		if req.Host = site; r.workload == esiBrowser {
			req.Header.Set("Accept-Encoding", acceptedCodings)
		}
		if page, err := readPage(client, req); err != nil {
			return nil, err
		} else if page != layout(fragmentText) {
			return nil, fmt.Errorf("the page is wrongly assembled, in %d bytes", len(page))
		}
	}
	return []string{path}, nil
}

const acceptedCodings = "gzip, deflate, br, zstd"

func readPage(client http.RoundTripper, req *http.Request) (string, error) {
	resp, err := client.RoundTrip(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	var body io.Reader = resp.Body
	if req.Header.Get("Accept-Encoding") != "" {
		if body, err = gzip.NewReader(body); err != nil {
			return "", err
		}
	}
	page, err := io.ReadAll(body)
	return string(page), err
}
