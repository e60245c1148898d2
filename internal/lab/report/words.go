package report

import (
	"fmt"

	"github.com/dustin/go-humanize"
)

// Percent formats a ratio.
func Percent(ratio float64) string { return fmt.Sprintf("%.1f%%", 100*ratio) }

// Count is a number with its noun, in the plural if need be.
func Count[N int | int64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return humanize.Comma(int64(n)) + " " + noun
}
