package pageset

import (
	"math"
	"math/rand/v2"

	"github.com/covey-cdn/covey/loadgen/internal/kind"
)

// The generator's distributions, measured on two crawls of about 600 top home
// pages each and on scans of nine whole sites; docs/pagesets.md credits them.

// quantiles is a distribution given by its values at quantileLevels. Fitted
// log-normals have far heavier tails than the crawls do.
type quantiles [8]float64

var quantileLevels = quantiles{0, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99, 1}

// draw interpolates between quantiles on a logarithmic scale.
func (q quantiles) draw(random *rand.Rand) float64 {
	level, i := random.Float64(), 1
	for quantileLevels[i] < level {
		i++
	}
	between := (level - quantileLevels[i-1]) / (quantileLevels[i] - quantileLevels[i-1])
	return q[i-1] * math.Pow(q[i]/q[i-1], between)
}

const meanPageLength = 100

var (
	pageLengths = quantiles{2, 9, 38, 76, 130, 270, 440, 600}
	fetchTimes  = quantiles{5, 18, 46, 170, 420, 2100, 4800, 12000}
)

type objectKind struct {
	name, extension  string
	share, cacheable float64
	sizes            quantiles
}

var pageDocument = objectKind{kind.Document, "", 0, 0.41, quantiles{62, 2100, 19e3, 40e3, 76e3, 200e3, 390e3, 660e3}}

var assetKinds = []objectKind{
	{kind.Image, ".png", 0.428, 0.75, quantiles{1, 42, 260, 3500, 18e3, 150e3, 610e3, 2400e3}},
	{kind.Script, ".js", 0.344, 0.81, quantiles{1, 140, 1200, 4900, 26e3, 120e3, 340e3, 1100e3}},
	{kind.Other, "", 0.083, 0.39, quantiles{1, 1, 28, 290, 1900, 46e3, 390e3, 2200e3}},
	{kind.Style, ".css", 0.073, 0.93, quantiles{1, 120, 580, 1900, 9000, 66e3, 180e3, 810e3}},
	{kind.Font, ".woff2", 0.037, 0.95, quantiles{580, 8800, 18e3, 30e3, 51e3, 110e3, 300e3, 2000e3}},
	{kind.Document, ".html", 0.035, 0.41, quantiles{1, 1, 86, 760, 2700, 30e3, 110e3, 450e3}},
}

// Sharing between sites: a page embeds third-party services, chosen by Zipf.
const (
	worldwideServices    = 4000
	categoryServices     = 300
	serviceTheta         = 0.85
	categoryServiceShare = 0.2
	meanServiceExtras    = 2.5
	serviceObjectUse     = 0.85
	meanThirdPartyShare  = 0.21
	maxThirdPartyShare   = 0.9
)

// Sharing within a site, as shares of its home page's length.
const (
	templateShare     = 0.9
	templateObjectUse = 0.9
	meanContentShare  = 0.1
)
