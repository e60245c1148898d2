// Package pageset reads, writes, generates and describes page sets: web pages
// and the objects that each one loads.
//
// A page set is JSON Lines, one page a line, most popular first:
//
//	{"page":URL,"rank":1,"objects":[{"url":URL,"size":512,"type":"script","ms":25}]}
//
// Its URLs are names only. Nothing in this module dials them.
package pageset

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/dustin/go-humanize"

	"github.com/covey-cdn/covey/placement"
)

// Limits of a page set.
const (
	maxObjects    = 20_000_000
	maxObjectSize = 1 << 40
	maxLineBytes  = 16 << 20
)

// Set is a list of pages over a table of distinct objects. The zero value is
// an empty set.
type Set struct {
	// Pages are in order of popularity, highest first.
	Pages []Page
	// Objects are in order of first mention.
	Objects []Object
	// Synthetic says that at least one page was generated, not observed.
	Synthetic bool

	objectByName map[string]int32
	pageByName   map[string]int32
}

// Page is a web page.
type Page struct {
	URL string
	// Name and ID are what a cluster knows the page by; see package placement.
	Name string
	ID   uint64
	// Rank and Category are carried along for the reader; nothing acts on them.
	Rank     int
	Category string
	// Objects are distinct indexes into Set.Objects. The page's own document,
	// if the set lists it, comes first.
	Objects []int32
}

// Object is something that a page loads.
type Object struct {
	URL string
	// Name and ID are what a cluster knows the object by; see package placement.
	Name string
	ID   uint64
	// Size is in bytes; 0 is empty or unknown.
	Size int64
	// Type is document, script, style, image, font or other, or empty.
	Type string
	// MS is how long fetching it took, in milliseconds; 0 is unknown.
	MS          float64
	Uncacheable bool
}

// Add appends a page that loads at least one object, deriving the names and IDs
// from the URLs. An object's first description is the one that counts, and a
// page that is added again gains the objects it lacked. After an error, discard
// the set.
func (s *Set) Add(page Page, objects []Object) (err error) {
	if page.Name, err = nameOf(page.URL); err != nil {
		return fmt.Errorf("page: %w", err)
	}
	if len(objects) == 0 {
		return errors.New(`"objects" is missing or empty`)
	}
	index := s.putPage(page)
	p := &s.Pages[index]
	listed := make(map[int32]bool, len(p.Objects)+len(objects))
	for _, o := range p.Objects {
		listed[o] = true
	}
	p.Objects = slices.Grow(p.Objects, len(objects))
	for i, object := range objects {
		o, err := s.addObject(object)
		if err != nil {
			return fmt.Errorf("object %d: %w", i+1, err)
		}
		if !listed[o] {
			listed[o] = true
			s.link(p, o)
		}
	}
	return nil
}

// link lists an object that the page does not list yet.
func (s *Set) link(p *Page, object int32) {
	at := len(p.Objects)
	if s.Objects[object].Name == p.Name {
		at = 0
	}
	p.Objects = slices.Insert(p.Objects, at, object)
}

// putPage returns the index of a named page, which it adds if it is new.
func (s *Set) putPage(page Page) int32 {
	if index, known := s.pageByName[page.Name]; known {
		return index
	}
	if s.pageByName == nil {
		s.pageByName = map[string]int32{}
	}
	page.ID, page.Objects = placement.ID(page.Name), nil
	s.pageByName[page.Name] = int32(len(s.Pages))
	s.Pages = append(s.Pages, page)
	return int32(len(s.Pages) - 1)
}

// putObject returns the index of a named object, which it adds if it is new.
func (s *Set) putObject(object Object) int32 {
	if index, known := s.objectByName[object.Name]; known {
		return index
	}
	if s.objectByName == nil {
		s.objectByName = map[string]int32{}
	}
	object.ID = placement.ID(object.Name)
	s.objectByName[object.Name] = int32(len(s.Objects))
	s.Objects = append(s.Objects, object)
	return int32(len(s.Objects) - 1)
}

func (s *Set) addObject(object Object) (index int32, err error) {
	object.Name, err = nameOf(object.URL)
	switch {
	case err != nil:
		return 0, err
	case object.Size < 0 || object.Size > maxObjectSize:
		return 0, fmt.Errorf("size %d is not between 0 and the limit of %s", object.Size, humanize.IBytes(maxObjectSize))
	case object.MS < 0 || math.IsNaN(object.MS) || math.IsInf(object.MS, 0):
		return 0, fmt.Errorf("ms is %v, want 0 or more", object.MS)
	}
	if index = s.putObject(object); index >= maxObjects {
		return 0, fmt.Errorf("more distinct objects than the limit of %s", humanize.Comma(maxObjects))
	}
	return index, nil
}

// rankBy orders and ranks the pages by ascending key, given in page order.
func (s *Set) rankBy(keys []int) {
	for i := range s.Pages {
		s.Pages[i].Rank = keys[i]
	}
	slices.SortStableFunc(s.Pages, func(a, b Page) int { return cmp.Compare(a.Rank, b.Rank) })
	for i := range s.Pages {
		s.Pages[i].Rank = i + 1
		s.pageByName[s.Pages[i].Name] = int32(i)
	}
}

// Find returns the index in Objects of the object with this name.
func (s *Set) Find(name string) (index int32, ok bool) {
	index, ok = s.objectByName[name]
	return index, ok
}

// Bytes returns the total size of the distinct objects.
func (s *Set) Bytes() int64 {
	var total int64
	for i := range s.Objects {
		total += s.Objects[i].Size
	}
	return total
}
