package main

import (
	"context"
	"net"
	"sync"
	"time"
)

// link is the round trip of a connection from an address. It is asked for every chunk, so it may change.
type link func(from net.Addr) time.Duration

// relay listens on loopback until ctx ends, and passes each connection on to a target with the link's delay.
// A new connection costs a round trip more, as a TCP handshake does. Bandwidth, loss and slow start are not modelled.
func relay(ctx context.Context, target func() string, rtt link) (addr string, err error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	context.AfterFunc(ctx, func() { listener.Close() })
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go connect(ctx, client.(*net.TCPConn), target(), rtt)
		}
	}()
	return listener.Addr().String(), nil
}

func fixed(addr string) func() string { return func() string { return addr } }

func connect(ctx context.Context, client *net.TCPConn, target string, rtt link) {
	defer client.Close()
	oneWay := func() time.Duration { return rtt(client.RemoteAddr()) / 2 }
	time.Sleep(2 * oneWay())
	server, err := new(net.Dialer).DialContext(ctx, "tcp", target)
	if err != nil {
		return
	}
	defer server.Close()
	defer context.AfterFunc(ctx, func() { client.Close(); server.Close() })()
	var directions sync.WaitGroup
	directions.Go(func() { delay(server.(*net.TCPConn), client, oneWay) })
	delay(client, server.(*net.TCPConn), oneWay)
	directions.Wait()
}

type chunk struct {
	buffer [32 << 10]byte
	length int
	due    time.Time
}

var chunks = sync.Pool{New: func() any { return new(chunk) }}

// delay keeps reading while earlier chunks are on their way, so that it adds latency and nothing else.
func delay(to, from *net.TCPConn, oneWay func() time.Duration) {
	inFlight := make(chan *chunk, 1024)
	go func() {
		defer close(inFlight)
		for {
			c := chunks.Get().(*chunk)
			var err error
			if c.length, err = from.Read(c.buffer[:]); err != nil {
				return
			}
			c.due = time.Now().Add(oneWay())
			inFlight <- c
		}
	}()
	for c := range inFlight {
		time.Sleep(time.Until(c.due))
		if _, err := to.Write(c.buffer[:c.length]); err != nil {
			from.Close()
		}
		chunks.Put(c)
	}
	_ = to.CloseWrite()
}
