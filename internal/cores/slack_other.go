//go:build !linux

package cores

import "time"

func setSlack(time.Duration) {}
