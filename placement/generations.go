package placement

// generations is a map of bounded size, which forgets what has not been put for a generation.
type generations[K comparable, V any] struct {
	young, old map[K]V
}

func (g *generations[K, V]) get(key K) V {
	if value, found := g.young[key]; found {
		return value
	}
	return g.old[key]
}

// put begins a new generation once the young one has most keys.
func (g *generations[K, V]) put(key K, value V, most int) {
	if g.young == nil || len(g.young) >= most {
		g.young, g.old = map[K]V{}, g.young
	}
	g.young[key] = value
}

func (g *generations[K, V]) delete(key K) {
	delete(g.young, key)
	delete(g.old, key)
}
