package body

import (
	"bytes"
	"io"
	"slices"
	"testing"
	"testing/iotest"
)

func TestVerifyAcceptsOnlyTheObjectsOwnBytes(t *testing.T) {
	const id, size, slice = 42, 3 << 20, 1 << 20
	whole, err := io.ReadAll(Open(id, size))
	if err != nil {
		t.Fatal(err)
	}
	if err := Verify(iotest.DataErrReader(bytes.NewReader(whole)), id, size); err != nil {
		t.Errorf("own bytes: %v", err)
	}
	flipped := slices.Clone(whole)
	flipped[size-1]++
	for fault, r := range map[string]io.Reader{
		"another object":   Open(id+1, size),
		"short":            Open(id, size-1),
		"long":             Open(id, size+1),
		"one byte changed": bytes.NewReader(flipped),
		"slice repeated":   bytes.NewReader(slices.Concat(whole[:slice], whole[:slice], whole[2*slice:])),
		"broken at end":    io.MultiReader(Open(id, size), iotest.ErrReader(io.ErrUnexpectedEOF)),
	} {
		if Verify(r, id, size) == nil {
			t.Errorf("%s: accepted", fault)
		}
	}
}
