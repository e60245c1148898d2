package transfer

import (
	"context"
	"time"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/placement"
)

// PrefetchWait is how long page pull waits for prefetches. The asker takes a
// transfer that outlasts peer_timeout for a failed one.
func (s *Service) PrefetchWait() time.Duration { return s.PeerTimeout / 2 }

// prefetched is what became of one of a transfer's missing objects.
type prefetched struct {
	object uint64
	entry  *store.Entry // nil if there is nothing to send
	taken  chan bool
}

// prefetchMissing starts the fetches of a transfer's missing objects. They
// outlast ctx, but their results are offered only until it ends.
func (s *Service) prefetchMissing(ctx context.Context, in *api.TransferRequest) <-chan prefetched {
	results := make(chan prefetched)
	if in.Visit == nil || s.Prefetch == nil {
		close(results)
		return results
	}
	for _, asset := range in.Missing {
		go s.Prefetch(in.Visit, asset, func(e *store.Entry) bool {
			result := prefetched{placement.ID(asset.Name), e, make(chan bool, 1)}
			select {
			case results <- result:
				return <-result.taken
			case <-ctx.Done():
				return false
			}
		})
	}
	return results
}

// sendAsFetched ends the transfer once it has had count results, or ctx has
// ended. Requests for the rest then join their fetches by the usual hop.
func (t *transfer) sendAsFetched(ctx context.Context, results <-chan prefetched, count int) error {
	for range count {
		var result prefetched
		select {
		case result = <-results:
		default:
			// Only now, so that results which come together share a message.
			if err := t.flush(); err != nil {
				return err
			}
			select {
			case result = <-results:
			case <-ctx.Done():
			}
		}
		if result.taken == nil {
			break
		}
		taken := result.entry != nil && t.fits(result.entry)
		var err error
		if taken {
			err = t.send(result.entry)
		} else {
			t.skipped = append(t.skipped, result.object)
		}
		if result.taken <- taken; err != nil { // Only now may the entry be released.
			return err
		}
	}
	return t.flush()
}
