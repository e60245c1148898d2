package fill

import (
	"bytes"
	"strings"
	"testing"
)

// heldWriter reports the length of its first write, and keeps Relay there until it is released.
type heldWriter struct {
	bytes.Buffer
	first    chan<- int
	released <-chan struct{}
}

func (w *heldWriter) Write(p []byte) (int, error) {
	if w.Len() == 0 {
		w.first <- len(p)
		<-w.released
	}
	return w.Buffer.Write(p)
}

func (*heldWriter) Flush() error { return nil }

func TestSlowClientsHoldOnlySoManyWideBuffers(t *testing.T) {
	const clients = 2 * maxWide
	body := strings.Repeat("0123456789", wideBuffer/4)
	first, released, relayed := make(chan int), make(chan struct{}), make(chan string)
	for range clients {
		go func() {
			w := &heldWriter{first: first, released: released}
			if err := Relay(w, strings.NewReader(body), int64(len(body))); err != nil {
				t.Error(err)
			}
			relayed <- w.String()
		}()
	}
	held := map[int]int{}
	for range clients {
		held[<-first]++
	}
	if held[wideBuffer] != maxWide || held[narrowBuffer] != clients-maxWide {
		t.Errorf("clients by the size of their buffer: %v", held)
	}
	close(released)
	for range clients {
		if got := <-relayed; got != body {
			t.Errorf("a client got %d bytes that are not the body", len(got))
		}
	}
}
