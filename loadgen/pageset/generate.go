package pageset

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"

	"github.com/dustin/go-humanize"
)

// Limits of a recipe, which keep its set near maxObjects and its lines below
// maxLineBytes.
const (
	maxGeneratedPages = 200_000
	maxMeanObjects    = 5000
)

// Recipe says what to generate.
type Recipe struct {
	// Categories is the number of kinds of site. Sites of one kind share some
	// third parties that others do not use.
	Categories int
	// Sites is the number of sites in each category, each with a home page.
	Sites int
	// InternalPages is the number of further pages on each site.
	InternalPages int
	// Objects is about the mean number of objects on a home page; 0 means 100,
	// as on real ones.
	Objects int
	// MaxSize caps the size of an object; 0 is no cap.
	MaxSize int64
	Seed    uint64
}

// Validate reports whether Generate accepts the recipe.
func (r Recipe) Validate() error {
	switch pages := float64(r.Categories) * float64(r.Sites) * (1 + float64(r.InternalPages)); {
	case r.Categories < 1 || r.Sites < 1:
		return fmt.Errorf("want at least 1 category and 1 site in each, got %d and %d", r.Categories, r.Sites)
	case r.InternalPages < 0 || r.MaxSize < 0:
		return fmt.Errorf("want 0 or more internal pages and bytes, got %d and %d", r.InternalPages, r.MaxSize)
	case r.Objects < 0 || r.Objects > maxMeanObjects:
		return fmt.Errorf("%d objects a page is not between 0 and the limit of %d", r.Objects, maxMeanObjects)
	case pages > maxGeneratedPages:
		return fmt.Errorf("%s pages are more than the limit of %s", humanize.Commaf(pages), humanize.Comma(maxGeneratedPages))
	case pages*float64(r.Objects) > maxObjects:
		return fmt.Errorf("%s objects are more than the limit of %s", humanize.Commaf(pages*float64(r.Objects)), humanize.Comma(maxObjects))
	}
	return nil
}

// Generate makes a synthetic set in the style of a top-sites list. Page
// lengths, object types, sizes, fetch times and sharing follow crawls of real
// sites. The same recipe gives the same set.
func Generate(recipe Recipe) (*Set, error) {
	if err := recipe.Validate(); err != nil {
		return nil, err
	}
	g := &generator{
		Recipe:   recipe,
		random:   rand.New(rand.NewPCG(recipe.Seed, 0x70616765)),
		services: map[string][]Object{},
	}
	g.worldwide = NewZipf(worldwideServices, serviceTheta, g.random.Uint64())
	g.ofCategory = NewZipf(categoryServices, serviceTheta, g.random.Uint64())

	set := &Set{Synthetic: true}
	var obscurity []int // A page is as unpopular as its site's rank times its rank on the site.
	for site := range recipe.Categories * recipe.Sites {
		category := categoryName(site % recipe.Categories)
		host := fmt.Sprintf("%s%d.test", category, site/recipe.Categories+1)
		home := g.homePage(host, category)
		for n := range 1 + recipe.InternalPages {
			objects := home
			if n > 0 {
				objects = g.internalPage(host, n, home)
			}
			if err := set.Add(Page{URL: objects[0].URL, Category: category}, objects); err != nil {
				return nil, err
			}
			obscurity = append(obscurity, (site+1)*(n+1))
		}
	}
	set.rankBy(obscurity)
	return set, nil
}

var categories = strings.Fields(`arts business computers games health home kids news
	recreation reference regional science shopping society sports travel`)

func categoryName(index int) string {
	name := categories[index%len(categories)]
	if round := index / len(categories); round > 0 {
		return fmt.Sprintf("%s%d-", name, round+1)
	}
	return name
}

type generator struct {
	Recipe
	random                *rand.Rand
	worldwide, ofCategory *Zipf
	// services are third parties by host: objects that pages load together.
	services map[string][]Object
	serial   int
}

func (g *generator) homePage(host, category string) []Object {
	length := int(math.Round(pageLengths.draw(g.random) * float64(cmp.Or(g.Objects, meanPageLength)) / meanPageLength))
	objects := []Object{g.object("https://"+host+"/", pageDocument)}
	thirdParty := int(float64(length) * min(g.random.ExpFloat64()*meanThirdPartyShare, maxThirdPartyShare))
	for len(objects) <= thirdParty {
		for _, object := range g.service(category) {
			if g.random.Float64() < serviceObjectUse {
				objects = append(objects, object)
			}
		}
	}
	for len(objects) < length {
		objects = append(objects, g.asset(host))
	}
	return objects
}

// internalPage reuses the site's template, which is the front part of its home
// page, and adds content of its own.
func (g *generator) internalPage(host string, n int, home []Object) []Object {
	objects := []Object{g.object(fmt.Sprintf("https://%s/page%d", host, n), pageDocument)}
	for _, object := range home[1:max(1, int(float64(len(home))*templateShare))] {
		if g.random.Float64() < templateObjectUse {
			objects = append(objects, object)
		}
	}
	for range int(g.random.ExpFloat64() * meanContentShare * float64(len(home))) {
		objects = append(objects, g.asset(host))
	}
	return objects
}

func (g *generator) service(category string) []Object {
	host := fmt.Sprintf("third-party%d.test", g.worldwide.Next()+1)
	if g.random.Float64() < categoryServiceShare {
		host = fmt.Sprintf("%s-party%d.test", category, g.ofCategory.Next()+1)
	}
	if g.services[host] == nil {
		for range 1 + int(g.random.ExpFloat64()*meanServiceExtras) {
			g.services[host] = append(g.services[host], g.asset(host))
		}
	}
	return g.services[host]
}

func (g *generator) asset(host string) Object {
	kind, at := assetKinds[0], g.random.Float64()
	for _, kind = range assetKinds {
		if at -= kind.share; at < 0 {
			break
		}
	}
	g.serial++
	return g.object(fmt.Sprintf("https://%s/%x%s", host, g.serial, kind.extension), kind)
}

func (g *generator) object(url string, kind objectKind) Object {
	size := int64(kind.sizes.draw(g.random))
	if g.MaxSize > 0 {
		size = min(size, g.MaxSize)
	}
	return Object{
		URL: url, Size: size, Type: kind.name,
		MS:          math.Round(fetchTimes.draw(g.random)),
		Uncacheable: g.random.Float64() >= kind.cacheable,
	}
}
