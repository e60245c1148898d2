//go:build !linux

package main

import "errors"

var errNotLinux = errors.New("measuring a device needs Linux")

func uncache(string) error { return errNotLinux }

func deviceReads(string) (int64, error) { return 0, errNotLinux }
