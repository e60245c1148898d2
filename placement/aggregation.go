package placement

// Aggregation measures how closely a page's cached objects sit together. Given
// how many of them each edge holds, it returns the sum of the squares over the
// sum: four objects on one edge score 4, and one on each of four edges 1. It is
// 0 when nothing is held.
func Aggregation(held []int) float64 {
	var sum, squares float64
	for _, n := range held {
		sum += float64(n)
		squares += float64(n) * float64(n)
	}
	if sum == 0 {
		return 0
	}
	return squares / sum
}
